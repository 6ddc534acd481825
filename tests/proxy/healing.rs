//! The main job: a rejected token is invisible (P2), costs one refresh (P3), and repeats no write (P4).

use std::time::Duration;

use futures_util::future::join_all;
use sim::{Encoding, Fault, Rejection, Stub};

use crate::support::*;

const BROKEN: &str = "/arcgis/rest/services/Broken/FeatureServer/0/query?f=json";

#[tokio::test]
async fn p2_every_rejection_is_healed_under_every_encoding_and_chunking() {
    let world = World::start("").await;
    let editor = world.sign_in("editor").await;
    let mut expiries = 0;
    for rejection in Rejection::ALL {
        for (encoding, chunk_size) in
            Encoding::ALL.into_iter().flat_map(|encoding| [(encoding, None), (encoding, Some(3))])
        {
            world.sim.switch(|switches| {
                (switches.rejection, switches.encoding, switches.chunk_size) = (rejection, encoding, chunk_size)
            });
            world.sim.expire_tokens();
            expiries += 1;
            let reply = editor.get(COUNT_PARKS).header("accept-encoding", "gzip, deflate, br, zstd").await;
            assert_eq!((reply.status, reply.text()), (200, r#"{"count":36}"#.into()), "{rejection:?} {encoding:?}");
            assert_eq!(world.sim.counts().refreshes, expiries, "{rejection:?} {encoding:?}");
        }
    }
    assert_eq!(world.sim.seen().pop().unwrap().header("accept-encoding"), Some("gzip, deflate, br"));
}

#[tokio::test]
async fn look_alikes_pass_with_no_refresh_and_no_second_send() {
    let world = World::start("").await;
    let editor = world.sign_in("editor").await;
    let e498 = r#"{"error":{"code":498,"message":"Invalid Token","details":[]}}"#;
    let bodies = [
        r#"{"features":[{"attributes":{"code":498,"error":"Invalid Token"}}]}"#,
        r#"{"addResults":[{"objectId":7,"success":true},{"success":false,"error":{"code":498}}]}"#,
        r#"[{"id":0,"error":{"code":498}}]"#,
        r#"{"jobId":"j1","messages":[{"code":498,"description":"Invalid token 498"}]}"#,
        r#"{"status":"failed","statusMessage":"{\"code\":498,\"message\":\"x\"}"}"#,
        r#"{"code":498,"name":"a postal code"}"#,
        r#"{"error":{"code":4980,"details":[{"code":498}]}}"#,
        r#"{"error":{"code":429,"message":"Too many requests.","details":[]}}"#,
        r#"{"error":{"message":"498"}}"#,
        "code,error\n498,Invalid Token\n",
    ];
    let stubs = bodies.map(|body| Stub::new("application/json", body));
    let download = Stub::new("application/json", e498).header("content-disposition", "attachment; filename=saved.json");
    for (stub, sends) in stubs.into_iter().chain([download]).zip(1..) {
        let body = stub.body.clone();
        world.sim.stub("Any/FeatureServer/0/query", stub);
        assert_eq!(editor.get("/arcgis/rest/services/Any/FeatureServer/0/query").await.expect(200).body, body);
        assert_eq!((world.sim.counts().service_calls, world.sim.counts().refreshes), (sends, 0));
    }
}

#[tokio::test]
async fn a_permission_error_passes_with_the_subcode_that_keeps_clients_quiet() {
    let world = World::start("").await;
    let viewer = world.sign_in("viewer").await;
    world.sim.switch(|switches| (switches.encoding, switches.chunk_size) = (Encoding::Gzip, Some(5)));
    let error = &viewer
        .post(&format!("{PARKS}/deleteFeatures"), "f=json&objectIds=1")
        .header("accept-encoding", "gzip")
        .await
        .expect(200)
        .json()["error"];
    assert_eq!(
        (&error["code"], &error["subcode"], &error["messageCode"]),
        (&403.into(), &1.into(), &"GWM_0003".into())
    );
    assert_eq!((world.sim.counts().service_calls, world.sim.counts().refreshes), (1, 0));
}

#[tokio::test]
async fn p3_a_thousand_requests_of_two_people_cause_two_refreshes() {
    // With a thousand, every program under the same wine stalls for minutes.
    const REQUESTS: usize = if cfg!(windows) { 100 } else { 1000 };
    rlimit::increase_nofile_limit(8192).unwrap();
    // Each of the two must leave as many turns free as they hold.
    let world = World::start("outbound.max_connections = 2000").await;
    let people = [("editor", world.sign_in("editor").await), ("planner", world.sign_in("planner").await)];
    let gate = world.sim.hold_service_calls();
    let mut requests = Vec::new();
    for number in 0..REQUESTS {
        let (name, browser) = people[number % 2].clone();
        requests.push(tokio::spawn(async move {
            let echo = browser.get(&format!("{ECHO}/query?n={number}")).await.expect(200).json();
            assert_eq!((echo["user"].as_str(), echo["query"].as_str()), (Some(name), Some(&*format!("n={number}"))));
        }));
        // In waves, so as not to overrun the simulator's backlog.
        if number % 100 == 99 {
            world.sim.wait_for(|counts| counts.service_calls > number).await;
        }
    }
    world.sim.expire_tokens();
    drop(gate);
    join_all(requests).await.into_iter().for_each(Result::unwrap);
    assert_eq!((world.sim.counts().refreshes, world.sim.counts().rejections), (2, REQUESTS));
}

#[tokio::test]
async fn the_client_that_started_a_refresh_can_hang_up() {
    let world = World::start("").await;
    let editor = world.sign_in("editor").await;
    world.sim.expire_tokens();
    let gate = world.sim.hold_token_calls();
    let starter = tokio::spawn(editor.get(COUNT_PARKS).into_future());
    world.sim.wait_for(|counts| counts.token_calls == 2).await;
    let others = tokio::spawn(join_all((0..10).map(|_| editor.get(COUNT_PARKS).into_future())));
    world.sim.wait_for(|counts| counts.rejections == 11).await;
    starter.abort();
    world.proxy.log_line(&["request", "status=0"]).await;
    drop(gate);
    others.await.unwrap().into_iter().for_each(|reply| drop(reply.has_park_count()));
    assert_eq!(world.sim.counts().token_calls, 2);
}

#[tokio::test]
async fn many_expiries_in_a_row_are_healed_with_a_rotating_refresh_token() {
    let world = World::start("").await;
    world.sim.switch(|switches| (switches.rotate_refresh_token, switches.refresh_ends_earlier_tokens) = (true, true));
    let editor = world.sign_in("editor").await;
    for expiry in 1..=8 {
        world.sim.expire_tokens();
        join_all((0..20).map(|_| editor.get(COUNT_PARKS).into_future()))
            .await
            .into_iter()
            .for_each(|reply| drop(reply.has_park_count()));
        assert_eq!(world.sim.counts().refreshes, expiry);
    }
}

#[tokio::test]
async fn a_service_that_rejects_everything_gets_502_and_harms_no_other() {
    let world = World::start("").await;
    let editor = world.sign_in("editor").await;
    for _ in 0..30 {
        let reply = editor.get(BROKEN).await.expect_error(502, "TOKEN_REJECTED").says("token_in");
        assert_eq!(reply.json()["error"]["code"], 502);
    }
    assert_eq!((world.sim.counts().refreshes, world.sim.counts().service_calls), (1, 31));
    world.sim.expire_tokens();
    editor.get(COUNT_PARKS).await.has_park_count();
}

#[tokio::test]
async fn many_rejecting_services_share_an_allowance_that_spares_working_ones() {
    let dead = std::sync::Arc::new(std::sync::Mutex::new(String::new()));
    let killed = dead.clone();
    let mock = Mock::start(move |request| {
        let works = request.target().contains("Good") && request.token() != *killed.lock().unwrap();
        http_reply(200, &[], if works { "{}" } else { r#"{"error":{"code":498}}"# })
    })
    .await;
    let world = World::before(&mock, "").await;
    let editor = world.sign_in("editor").await;
    editor.get("/arcgis/rest/services/Good/MapServer").await.expect(200);
    for number in 0..20 {
        editor.get(&format!("/arcgis/rest/services/Bad{number}/MapServer")).await.expect(502);
    }
    assert_eq!(world.sim.counts().refreshes, 4);
    *dead.lock().unwrap() = mock.last().token();
    editor.get("/arcgis/rest/services/Good/MapServer").await.expect(200);
}

#[tokio::test]
async fn a_dead_refresh_token_gives_401_and_ends_the_session() {
    let world = World::start("").await;
    let editor = world.sign_in("editor").await;
    world.sim.expire_refresh_tokens();
    world.sim.expire_tokens();
    let reply = editor.get(COUNT_PARKS).await.expect_error(401, "SIGNED_OUT");
    let error = &reply.json()["error"];
    assert_eq!((&error["code"], &error["subcode"]), (&403.into(), &1.into()));
    assert_eq!(error["details"][0], format!("{}/_auth/login", world.proxy.public_url));
    editor.get("/_auth/session").await.expect(401);
}

#[tokio::test]
async fn p6_a_failing_portal_gives_503_and_keeps_the_session() {
    let world = World::start("outbound.token_timeout = '6s'").await;
    let editor = world.sign_in("editor").await;
    for fault in [Fault::Down, Fault::Html, Fault::ErrorBody, Fault::Drop, Fault::Hang] {
        world.sim.expire_tokens();
        world.sim.switch(|switches| switches.token_fault = fault);
        let reply = editor.get(COUNT_PARKS).await.expect_error(503, "PORTAL_UNAVAILABLE");
        assert_eq!((reply.header("retry-after"), reply.header("set-cookie")), ("2", ""));
        world.sim.switch(|switches| switches.token_fault = Fault::None);
        editor.get(COUNT_PARKS).await.has_park_count();
    }
}

#[tokio::test]
async fn a_token_near_its_end_is_refreshed_behind_a_request_that_does_not_wait() {
    let mut world = World::start("").await;
    world.sim.switch(|switches| switches.reported_expires_in = Some(1800));
    let editor = world.sign_in("editor").await;
    world.proxy.kill().await;
    age_token(&world.proxy.launch, &editor, 27 * 60_000).await;
    world.proxy = world.proxy.launch.start().await;
    let editor = editor.at(world.proxy.url());
    let gate = world.sim.hold_token_calls();
    eventually("an early refresh", async || {
        editor.get(COUNT_PARKS).await.has_park_count();
        world.sim.counts().token_calls == 2
    })
    .await;
    drop(gate);
    world.sim.wait_for(|counts| counts.refreshes == 1).await;
    assert_eq!(world.sim.counts().rejections, 0);
}

#[tokio::test]
async fn a_token_known_to_have_expired_is_never_sent_and_an_idle_session_costs_nothing() {
    let world = World::start("").await;
    world.sim.switch(|switches| switches.token_lifetime = Duration::from_secs(5));
    let editor = world.sign_in("editor").await;
    let (token, direct) = (world.sim.seen().pop().unwrap().token.unwrap(), world.proxy.browser());
    let probe = format!("{}/rest/services/Parks/FeatureServer/0?f=json&token={token}", world.sim.server_url());
    eventually("the expiry", async || direct.get(&probe).await.text().contains("498")).await;
    world.sim.switch(|switches| switches.token_lifetime = Duration::from_secs(1800));
    let before = world.sim.counts();
    assert_eq!(before.refreshes, 0);
    editor.get(COUNT_PARKS).await.has_park_count();
    assert_eq!((world.sim.counts().refreshes, world.sim.counts().rejections), (1, before.rejections));
}

#[tokio::test]
async fn bodies_of_any_kind_and_size_are_replayed_byte_for_byte() {
    let world = World::start("").await;
    let editor = world.sign_in("editor").await;
    let noise = |length: usize| (0..length).map(|at| (at * 31 + at / 251) as u8).collect::<Vec<_>>();
    let upload = |length| {
        [
            b"--b\r\nContent-Disposition: form-data; name=\"file\"; filename=\"a\"\r\n\r\n",
            &noise(length)[..],
            b"\r\n--b--\r\n",
        ]
        .concat()
    };
    let bodies = [
        ("application/x-www-form-urlencoded", b"f=json&adds=%5b{%22a%22:1}%5D+&&x=%ff%&".to_vec()),
        ("application/json", br#"{"token":"stays"}"#.to_vec()),
        ("multipart/form-data; boundary=b", upload(300)),
        ("multipart/form-data; boundary=b", upload(9 << 20)),
        ("application/octet-stream", noise((1 << 20) + 1)),
    ];
    for rejects_early in [false, true] {
        world.sim.switch(|switches| switches.reject_before_body = rejects_early);
        for (content_type, body) in &bodies {
            world.sim.expire_tokens();
            let writes = world.sim.counts().writes;
            let echo = editor
                .post(&format!("{ECHO}/applyEdits"), body.clone())
                .header("content-type", content_type)
                .await
                .expect(200)
                .json();
            assert_eq!(echo["sha256"], sha256(body), "{content_type}, early: {rejects_early}");
            assert_eq!(world.sim.counts().writes, writes + 1);
            assert_eq!(world.sim.seen().pop().unwrap().header("content-length"), Some(&*body.len().to_string()));
        }
    }
    let left: Vec<_> =
        world.proxy.launch.path("data").read_dir().unwrap().map(|file| file.unwrap().file_name()).collect();
    assert!(left.iter().all(|name| name.to_str().unwrap().starts_with("se")), "{left:?}");
}

#[tokio::test]
async fn p4_a_write_whose_connection_broke_is_never_sent_again() {
    let world = World::start("workers = 1").await;
    let editor = world.sign_in("editor").await;
    world.sim.switch(|switches| switches.drop_after_write = true);
    let by_get = editor.get(&format!("{ECHO}/deleteFeatures?id=2")).header("sec-fetch-site", "same-origin");
    for write in [editor.post(&format!("{ECHO}/applyEdits?id=1"), "f=json"), by_get] {
        // On a reused connection, where other proxies resend.
        editor.get(COUNT_PARKS).await.expect(200);
        write.await.expect_error(502, "OUTCOME_UNKNOWN");
    }
    assert_eq!(world.sim.applied_writes(), ["1", "2"]);
}

#[tokio::test]
async fn a_read_whose_connection_broke_is_sent_once_more_even_by_post() {
    let world = World::start("").await;
    let editor = world.sign_in("editor").await;
    world.sim.switch(|switches| switches.drop_next_calls = 1);
    editor.post(&format!("{PARKS}/query"), "f=json&where=1%3D1&returnCountOnly=true").await.has_park_count();
    world.sim.switch(|switches| switches.drop_next_calls = 5);
    editor.get(COUNT_PARKS).await.expect_error(502, "UPSTREAM_BROKEN");
    assert_eq!(world.sim.counts().service_calls, 4);
}

#[tokio::test]
async fn p4_an_html_page_that_mentions_a_token_repeats_no_write() {
    let world = World::start("").await;
    let editor = world.sign_in("editor").await;
    world.sim.stub("Any/FeatureServer/0/applyEdits", Stub::new("text/html", "<p>Saved the note \"Invalid token\"</p>"));
    editor.post("/arcgis/rest/services/Any/FeatureServer/0/applyEdits", "f=html").await.expect(200).says("Saved");
    assert_eq!((world.sim.counts().service_calls, world.sim.counts().refreshes), (1, 0));
}

#[tokio::test]
async fn a_head_request_does_not_describe_a_rejection() {
    let world = World::start("").await;
    let editor = world.sign_in("editor").await;
    let tile = "/arcgis/rest/services/Basemap/MapServer/tile/16/24810/27305";
    let length = editor.get(tile).await.body.len().to_string();
    for _ in 0..2 {
        let head = editor.request(http::Method::HEAD, tile).await.expect(200);
        assert_eq!((head.header("content-type"), head.header("content-length")), ("image/png", &*length));
        world.sim.expire_tokens();
    }
}

#[tokio::test]
async fn connections_to_upstream_are_reused_also_after_a_rejection() {
    let world = World::start("workers = 1").await;
    let editor = world.sign_in("editor").await;
    editor.get(COUNT_PARKS).await.expect(200);
    let connections = world.sim.counts().connections;
    assert_eq!(world.sim.counts().http2_connections, usize::from(upstream_speaks_http2()));
    for _ in 0..50 {
        editor.get(COUNT_PARKS).await.expect(200);
        editor.get(&format!("{PARKS}?f=json")).await.expect(200);
    }
    world.sim.expire_tokens();
    editor.get(COUNT_PARKS).await.expect(200);
    // One more may be the token call's.
    assert!(
        world.sim.counts().connections <= connections + 1,
        "{connections} became {}",
        world.sim.counts().connections
    );
}

#[tokio::test]
async fn a_broken_connection_does_not_use_up_a_send_that_healing_needs() {
    let world = World::start("").await;
    let editor = world.sign_in("editor").await;
    world.sim.expire_tokens();
    world.sim.switch(|switches| switches.drop_next_calls = 1);
    editor.request(http::Method::HEAD, COUNT_PARKS).await.expect(200);
}
