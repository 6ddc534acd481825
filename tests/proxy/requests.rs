//! What reaches upstream, and what never does.

use crate::support::*;

async fn status_of(world: &World, browser: &Browser, target: &str, headers: &str) -> String {
    let request = format!(
        "GET {target} HTTP/1.1\r\nhost: a\r\nconnection: close\r\ncookie: {}\r\n{headers}\r\n",
        browser.cookies()
    );
    raw(&world.proxy.address, request).await[9..12].into()
}

fn public_route(mock: &Mock) -> String {
    format!(
        "routes.open = {{ path = '/pub', upstream = '{}/open', credential = 'none', access = 'public', rate_limit = '100/1h' }}",
        mock.origin
    )
}

#[tokio::test]
async fn s2_no_spelling_leaves_its_route() {
    let mock = Mock::agreeable().await;
    let world = World::before(&mock, &public_route(&mock)).await;
    let stranger = world.proxy.browser();
    let escapes = [
        "../arcgis",
        "%2e%2e/arcgis",
        ".%2E",
        "%252e%252e/x",
        "%25252e",
        "..%2farcgis",
        "a%2F..%2F..",
        "..;/x",
        "a;b",
        "a\\..",
        "%5c",
        "%00",
        "%0d%0a",
        "..%20/x",
        "%c0%ae%c0%ae/x",
        "%u002e",
        "%ef%bc%8e%ef%bc%8e/x",
        "a%3Fb",
        "a%252Fb",
        "./..",
    ];
    for escape in escapes {
        assert_eq!(status_of(&world, &stranger, &format!("/pub/{escape}"), "").await, "400", "{escape}");
    }
    assert_eq!(status_of(&world, &stranger, "/pubx", "").await, "404");
    assert!(mock.received().is_empty());
    assert_eq!(status_of(&world, &stranger, "/pub%2f@other.example/a%2Fb", "").await, "200");
    assert_eq!(mock.last().target(), "/open/@other.example/a%2Fb");
}

#[tokio::test]
async fn ordinary_oddities_pass_as_they_were_spelled() {
    let mock = Mock::agreeable().await;
    let world = World::before(&mock, "").await;
    let editor = world.sign_in("editor").await;
    let long = format!("/rest/services/A/MapServer/0/query?where={}", "a".repeat(30_000));
    let same = [
        "/REST/Services/",
        "/rest/services/Gr%C3%BCn%20fl%c3%a4che/MapServer",
        "/rest/services/公园/MapServer/0/query?g={a|b}&w=5%&&=&x=%ff+'",
        &long,
    ];
    for rest in same {
        assert_eq!(status_of(&world, &editor, &format!("/ArcGIS{rest}"), "").await, "200", "{rest:.80}");
        assert_eq!(mock.last().target(), format!("/arcgis{rest}"));
    }
    assert_eq!(status_of(&world, &editor, "//arcgis//rest///services//", "").await, "200");
    assert_eq!(mock.last().target(), "/arcgis/rest/services/");
}

#[tokio::test]
async fn s3_only_the_path_makes_a_request_public() {
    let mock = Mock::agreeable().await;
    let world = World::before(&mock, &public_route(&mock)).await;
    for (target, headers) in [
        ("/arcgis/rest?/pub", ""),
        ("/arcgis/rest#/pub", ""),
        ("/arcgis/rest", "user-agent: kube-probe/1.35\r\nx-original-url: /pub\r\n"),
    ] {
        assert_eq!(status_of(&world, &world.proxy.browser(), target, headers).await, "401");
    }
    assert!(mock.received().is_empty());
}

#[tokio::test]
async fn s4_a_clients_tokens_and_identity_headers_never_compete() {
    let mock = Mock::agreeable().await;
    let world =
        World::before(&mock, &format!("frontend = {{ upstream = '{}', access = 'public' }}", mock.origin)).await;
    let editor = world.sign_in("editor").await;
    let forged = "X-Forwarded-User: FORGED\r\nx_forwarded_user: FORGED\r\nX-Forwarded_User: FORGED\r\nRemote-User: FORGED\r\nX_Esri_Authorization: Bearer FORGED\r\nX-Esri-Authorization: Bearer FORGED\r\n";
    status_of(
        &world,
        &editor,
        "/arcgis/rest/services?TOKEN=FORGED&f=json&%74oken=FORGED&token=&tokens=1",
        &format!("{forged}Authorization: Bearer FORGED\r\n"),
    )
    .await;
    assert_eq!(mock.last().target(), "/arcgis/rest/services?f=json&tokens=1");
    assert!(mock.last().token().contains(sim::SECRET_MARKER));
    status_of(&world, &world.proxy.browser(), "/page", forged).await;
    assert_eq!(mock.last().header("x-forwarded-user"), "");

    let chunked = "POST /arcgis/rest/services/A/MapServer/0/query HTTP/1.1\r\nhost: a\r\nconnection: close\r\ncontent-type: application/x-www-form-urlencoded\r\ntransfer-encoding: chunked\r\ntrailer: x-forwarded-user";
    raw(&world.proxy.address, format!("{chunked}\r\ncookie: {}\r\n\r\n7\r\na=%7&to\r\nd\r\nken=FORGED&b=\r\n0\r\nx-forwarded-user: FORGED\r\n\r\n", editor.cookies())).await;
    assert_eq!((mock.last().body, mock.last().header("content-length")), (b"a=%7&b=".into(), "7".into()));

    let part = |disposition: &str, content: &str| {
        format!("--b\r\nContent-Disposition: form-data; {disposition}\r\n\r\n{content}\r\n")
    };
    let (token, file) = (part("name=\"token\"", "FORGED"), part("name=\"token\"; filename=\"a\"", "token=kept"));
    editor
        .post(&format!("{PARKS}/1/addAttachment"), format!("{token}{file}{token}--b--\r\n"))
        .header("content-type", "multipart/form-data; boundary=b")
        .await
        .expect(200);
    assert_eq!(mock.last().body, format!("{file}--b--\r\n").as_bytes());
    assert!(mock.received().iter().all(|request| !request.head.contains("FORGED")), "{:?}", mock.received());
}

#[tokio::test]
async fn the_token_can_go_in_the_parameter_and_a_none_route_passes_the_clients_own() {
    let changes = "routes.gis.token_in = 'parameter'\nroutes.gis.allow_admin = true\nroutes.gis.headers = { X-Team = 'maps' }\nroutes.own = { path = '/own', upstream = '{server}', credential = 'none' }";
    let world = World::start(changes).await;
    world.sim.switch(|switches| switches.accept_header = false);
    let editor = world.sign_in("editor").await;
    world.sim.expire_tokens();
    editor.get(&format!("{COUNT_PARKS}&token=stale")).header("x-team", "other").await.has_park_count();
    assert_eq!(world.sim.seen().pop().unwrap().header("x-team"), Some("maps"));
    editor.post("/arcgis/admin/services", "f=json").await.expect(200);
    let seen = world.sim.seen().pop().unwrap();
    assert!(seen.query.is_empty() && seen.user.is_some(), "{seen:?}");

    let own = COUNT_PARKS.replace("/arcgis", "/own");
    editor.get(&format!("{own}&token={}", world.sim.issue_token("viewer"))).await.has_park_count();
    assert_eq!(editor.get(&format!("{own}&token=stale")).await.expect(200).json()["error"]["code"], 498);
    assert_eq!(world.sim.counts().refreshes, 1);
}

#[tokio::test]
async fn s5_forwarding_headers_count_only_from_trusted_proxies() {
    let mock = Mock::agreeable().await;
    let limited = public_route(&mock).replace("100/1h", "2/1h");
    let world = World::before(&mock, &limited).await;
    let forged = "x-forwarded-host: evil.example\r\nx-forwarded-proto: https\r\nforwarded: host=evil.example\r\nx-forwarded-prefix: /evil\r\nx-forwarded-uri: /pub\r\n";
    for target in ["/arcgis/rest", "/_auth/login"] {
        let reply = raw(
            &world.proxy.address,
            format!(
                "GET {target} HTTP/1.1\r\nhost: evil.example\r\naccept: text/html\r\nconnection: close\r\n{forged}\r\n"
            ),
        )
        .await;
        assert!(reply.starts_with("HTTP/1.1 302") && !reply.contains("evil"), "{reply}");
    }
    let from =
        async |world: &World, chain: &str| world.proxy.browser().get("/pub").header("x-forwarded-for", chain).await;
    assert_eq!([from(&world, "1.1.1.1").await.status, from(&world, "1.1.1.2").await.status], [200, 200]);
    assert!(
        from(&world, "1.1.1.3").await.expect_error(429, "RATE_LIMITED").header("retry-after").parse::<u64>().unwrap()
            > 1000
    );

    let world = World::before(&mock, &format!("trusted_proxies = ['127.0.0.0/8', '10.0.0.1']\n{limited}")).await;
    for (chain, status) in
        [("9.9.9.1, 1.1.1.1, 10.0.0.1", 200), ("9.9.9.2, 1.1.1.1", 200), ("1.1.1.1:4711", 429), ("1.1.1.2", 200)]
    {
        from(&world, chain).await.expect(status);
    }
    assert!(mock.received().iter().all(|request| !request.head.contains("x-forwarded")));
}

#[tokio::test]
async fn a_rate_limit_counts_each_person_alone() {
    let world = World::start("routes.gis.rate_limit = '1/h'").await;
    for user in ["editor", "viewer"] {
        let browser = world.sign_in(user).await;
        assert_eq!([browser.get(COUNT_PARKS).await.status, browser.get(COUNT_PARKS).await.status], [200, 429]);
    }
}

#[tokio::test]
async fn s6_connection_cannot_remove_what_arcgate_sets() {
    let world = World::start("routes.gis.referer = 'https://maps.example.com'").await;
    let editor = world.sign_in("editor").await;
    world.sim.expire_tokens();
    let hostile = "Connection: X-ESRI-Authorization, referer, Host, x-request-id, x-hop\r\nx-hop: 1\r\nkeep-alive: 1\r\nproxy-authorization: Basic a\r\n";
    assert_eq!(status_of(&world, &editor, COUNT_PARKS, hostile).await, "200");
    let sends: Vec<_> = world.sim.seen().into_iter().filter(|seen| seen.path.ends_with("query")).collect();
    assert_eq!(sends.len(), 2);
    for send in sends {
        assert!(
            ["x-esri-authorization", "referer", "host", "x-request-id"].iter().all(|name| send.header(name).is_some()),
            "{send:?}"
        );
        assert!(
            ["x-hop", "keep-alive", "connection", "proxy-authorization"].iter().all(|name| send.header(name).is_none()),
            "{send:?}"
        );
    }
}

#[tokio::test]
async fn s11_ambiguous_framing_hides_no_second_request() {
    let mock = Mock::agreeable().await;
    let world =
        World::before(&mock, &format!("frontend = {{ upstream = '{}', access = 'public' }}", mock.origin)).await;
    let hidden = "GET /arcgis/hidden HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n";
    let heads = [
        "POST /a HTTP/1.1\r\nhost: a\r\ncontent-length: 5\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n",
        "POST /a HTTP/1.1\r\nhost: a\r\ncontent-length: 0\r\ncontent-length: 60\r\n\r\n",
        "POST /a HTTP/1.1\r\nhost: a\r\ncontent-length: +0\r\n\r\n",
        "POST /a HTTP/1.0\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n",
        "POST /a HTTP/1.1\r\nhost: a\r\ntransfer-encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        "GET /a HTTP/1.1\r\nhost: a\r\nhost: b\r\n\r\n",
        "GET /a HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n",
    ];
    for head in heads {
        raw(&world.proxy.address, [head, hidden].concat()).await;
    }
    let received = mock.received();
    assert!(!received.is_empty());
    assert!(
        received.iter().all(|request| request.target() == "/a"
            && request.body.is_empty()
            && request.header("transfer-encoding").is_empty()),
        "{received:?}"
    );
}

#[tokio::test]
async fn s15_nothing_leads_a_request_or_a_secret_to_another_host() {
    let other = Mock::agreeable().await;
    let location = format!("location: {}/steal", other.origin);
    let redirecting = Mock::start(move |_| http_reply(307, &[&location], "")).await;
    let app = format!(
        "credentials.app = {{ kind = 'app', client_id = 'a', client_secret = 'b', token_url = '{}/token' }}\nroutes.app = {{ path = '/app', upstream = '{{server}}', credential = 'app' }}",
        redirecting.origin
    );
    let world = World::before(&redirecting, &app).await;
    let (editor, authority) = (world.sign_in("editor").await, &other.origin["http://".len()..]);
    for target in
        [format!("{}/arcgis/rest", other.origin), format!("/arcgis/@{authority}"), format!("/arcgis//{authority}")]
    {
        assert_eq!(status_of(&world, &editor, &target, "").await, "307");
    }
    assert!(
        raw(
            &world.proxy.address,
            format!("CONNECT {authority} HTTP/1.1\r\nhost: {authority}\r\nconnection: close\r\n\r\n")
        )
        .await
        .starts_with("HTTP/1.1 405")
    );
    editor.get("/app/rest/services").await.expect(503);
    assert_eq!(other.connections(), 0);
}

#[tokio::test]
async fn p1_a_forms_token_stays_here_whatever_coding_it_names() {
    use std::io::Write;

    let mock = Mock::agreeable().await;
    let world = World::before(&mock, "limits.max_body = '2MiB'").await;
    let editor = world.sign_in("editor").await;
    let gzip = |text: &[u8]| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(text).and_then(|()| encoder.finish()).unwrap()
    };
    let part = |name: &str| format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\nvalue\r\n");
    let forms = [
        ("application/x-www-form-urlencoded", "f=json&token=value".to_owned(), "f=json".to_owned()),
        ("multipart/form-data; boundary=b", part("token") + &part("f") + "--b--", part("f") + "--b--"),
    ];
    for (kind, sent, kept) in forms {
        let post = |coding, body: Vec<u8>| {
            editor
                .post(&format!("{ECHO}/applyEdits"), body)
                .header("content-type", kind)
                .header("content-encoding", coding)
        };
        for coding in ["identity", "Identity, identity", "UTF-8", ",", "gzip", "identity, X-GZIP"] {
            let is_compressed = coding.to_lowercase().contains("gzip");
            post(coding, if is_compressed { gzip(sent.as_bytes()) } else { sent.clone().into() }).await.expect(200);
            assert_eq!(mock.last().body, kept.as_bytes(), "{coding}");
            assert_eq!(mock.last().header("content-encoding").is_empty(), is_compressed, "{coding}");
        }
        let before = mock.received().len();
        for coding in ["br", "gzip, gzip", "gzip"] {
            post(coding, sent.clone().into()).await.expect_error(400, "BAD_REQUEST");
        }
        post("gzip", gzip(sent.as_bytes())[..20].into()).await.expect_error(400, "BAD_REQUEST");
        post("gzip", gzip(&vec![b'a'; 3 << 20])).await.expect_error(413, "BODY_TOO_LARGE");
        assert_eq!(mock.received().len(), before);
    }
}
