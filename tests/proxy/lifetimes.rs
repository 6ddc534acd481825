//! How long sessions and personal keys last.

use std::time::Duration;

use futures_util::future::join_all;

use crate::support::*;

const MINUTE: u64 = 60_000;
/// A refresh token of 14 days is due to be exchanged at this age.
const DUE: u64 = 14 * DAY_MILLIS * 2 / 3;
const PRINTING: &str =
    "routes.gis.print = true\nroutes.fed = { path = '/fed', upstream = '{federated}', federated = true }";

async fn age(world: &mut World, browser: &Browser, days: u64) -> Browser {
    age_by(world, browser, days * DAY_MILLIS).await
}

/// Makes a sign-in older than it is, while the proxy is stopped.
async fn age_by(world: &mut World, browser: &Browser, millis: u64) -> Browser {
    // An exchange shows a moment before it is stored, and a graceful stop waits for that.
    if cfg!(unix) {
        world.proxy.signal("TERM");
        world.proxy.exit().await;
    } else {
        world.proxy.kill().await;
    }
    age_session(&world.proxy.launch, browser, millis).await;
    world.proxy = world.proxy.launch.start().await;
    world.sim.register_redirect(format!("{}/_auth/callback", world.proxy.public_url));
    browser.following(&world.proxy)
}

async fn use_until_exchanged(browser: &Browser, days: u64) {
    eventually("the exchange", async || {
        browser.get(COUNT_PARKS).await.has_park_count();
        days_left(browser).await == days
    })
    .await;
}

/// Prints a layer of each kind of server, and returns the tokens that the print service was lent.
async fn print(world: &World, browser: &Browser, operation: &str) -> Vec<String> {
    let layers = [PARKS.into(), PARKS.replace("arcgis", "fed")]
        .map(|path| serde_json::json!({"url": format!("{}{path}", world.proxy.public_url)}));
    let form =
        format!("f=json&Web_Map_as_JSON={}", encode(&serde_json::json!({"operationalLayers": layers}).to_string()));
    let task = format!("/arcgis/rest/services/Print/GPServer/Export%20Web%20Map%20Task/{operation}");
    assert!(browser.post(&task, form).await.expect(200).json()["error"].is_null());
    world.sim.printed_layers().into_iter().rev().take(2).map(|layer| layer.token.unwrap()).collect()
}

#[tokio::test]
async fn a_session_in_use_outlives_its_refresh_tokens_until_max_age() {
    let mut world = World::start("session = { max_age = '30d', idle_timeout = '100d' }").await;
    let browser = world.proxy.browser();
    assert!(browser.sign_in("editor").await.header("set-cookie").contains("Max-Age=2592000;"));
    let editor = age(&mut world, &browser, 9).await;
    assert_eq!((days_left(&editor).await, world.sim.counts().swaps), (5, 0));

    for (days, left, swaps) in [(1, 14, 1), (10, 10, 2)] {
        let editor = age(&mut world, &editor, days).await;
        world.sim.expire_tokens();
        for reply in join_all((0..30).map(|_| editor.get(COUNT_PARKS).into_future())).await {
            reply.has_park_count();
        }
        assert_eq!((days_left(&editor).await, world.sim.counts().refreshes), (left, swaps));
    }
    let editor = age(&mut world, &editor, 9).await;
    world.sim.expire_tokens();
    editor.get(COUNT_PARKS).await.has_park_count();
    assert_eq!((days_left(&editor).await, world.sim.counts().swaps), (1, 2));
    age(&mut world, &editor, 1).await.get(COUNT_PARKS).await.expect(401);
}

#[tokio::test]
async fn use_keeps_a_session_from_its_idle_limit_but_not_from_its_absolute_one() {
    let mut world = World::start("session = { idle_timeout = '3d', max_age = '7d' }").await;
    let (mut busy, idle) = (world.sign_in("editor").await, world.sign_in("planner").await);
    let list = async |world: &World| world.proxy.launch.run(&["sessions", "list"]).await.stdout;
    for _ in 0..2 {
        busy = age(&mut world, &busy, 2).await;
        let before = list(&world).await;
        busy.get(COUNT_PARKS).await.has_park_count();
        eventually("the use is stored", async || list(&world).await != before).await;
    }
    assert!(list(&world).await.contains("planner"));
    age(&mut world, &idle, 4).await.get(COUNT_PARKS).await.expect(401);
    assert!(!list(&world).await.contains("planner"));

    let busy = age(&mut world, &busy, 2).await;
    busy.get(COUNT_PARKS).await.has_park_count();
    let first_end = busy.get("/_auth/session").await.expect(200).json()["expiresAt"].as_u64().unwrap();
    // The last moments pass in earnest, so that the session ends while it is in use.
    let ends = arcgate::internals::now() + 2000;
    let busy = age_by(&mut world, &busy, first_end - ends).await;
    eventually("the busy one ends", async || busy.get(COUNT_PARKS).await.status == 401).await;
    assert!(arcgate::internals::now() >= ends);
}

#[tokio::test]
async fn a_portal_without_the_grant_is_asked_once() {
    let mut world = World::start(LONG_SESSIONS).await;
    world.sim.switch(|switches| switches.swap_refresh_token = false);
    let people = [world.sign_in("editor").await, world.sign_in("planner").await];
    for person in &people {
        age(&mut world, person, 10).await;
    }
    for person in people.iter().chain(&people) {
        world.sim.expire_tokens();
        person.at(world.proxy.url()).get(COUNT_PARKS).await.has_park_count();
    }
    let counts = world.sim.counts();
    assert_eq!((counts.refreshes, counts.token_calls), (4, counts.sign_ins + 4 + 1));
    world.proxy.log_line(&["does not swap refresh tokens"]).await;
}

#[tokio::test]
async fn p6_an_exchange_whose_reply_is_slow_loses_nothing_and_one_whose_reply_is_lost_ends_the_session() {
    let mut world = World::start(&format!("{LONG_SESSIONS}\noutbound.token_timeout = '2s'")).await;
    world.sim.switch(|switches| switches.swap_reply_delay = Duration::from_secs(3));
    let editor = world.sign_in("editor").await;
    let editor = age(&mut world, &editor, 10).await;
    use_until_exchanged(&editor, 14).await;

    world.sim.switch(|switches| {
        switches.swap_reply_delay = Duration::ZERO;
        switches.swap_reply_fault = sim::Fault::Drop;
    });
    let editor = age(&mut world, &editor, 10).await;
    editor.get("/_auth/").await.expect(200);
    world.proxy.log_line(&["cannot swap", "editor"]).await;
    editor.get(COUNT_PARKS).await.expect_error(401, "SIGNED_OUT");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn p6_no_exchange_begins_while_the_store_could_not_keep_its_token() {
    let mut world = World::with_prelude("trap '' XFSZ", LONG_SESSIONS).await;
    let editor = world.sign_in("editor").await;
    let editor = age(&mut world, &editor, 10).await;
    world.proxy.limit_file_size("1");
    world.sim.expire_tokens();
    editor.get(COUNT_PARKS).await.has_park_count();
    assert_eq!((world.sim.counts().refreshes, world.sim.counts().swaps), (1, 0));
    world.proxy.limit_file_size("unlimited");
    use_until_exchanged(&editor, 14).await;
}

#[tokio::test]
async fn a_key_has_its_own_lifetime_and_its_page_says_what_keeps_it_alive() {
    let world = World::start(
        "session.max_age = '1d'\npersonal_keys = { enabled = true, max_age = '365d', idle_timeout = '3d' }",
    )
    .await;
    let editor = world.sign_in("editor").await;
    let with_key = format!("{COUNT_PARKS}&token={}", editor.make_key("editor", "Nightly").await);
    let date = |days: u64| {
        humantime::format_rfc3339(std::time::SystemTime::now() + Duration::from_millis(days * DAY_MILLIS)).to_string()
            [..10]
            .to_owned()
    };
    let page = editor.get("/_auth/").await.says(&format!("ends {}", date(3)));
    page.says(&format!("at least every 3 days, it lasts until {}", date(365))).says(&format!("and {}", date(14)));

    let stricter = world.proxy.launch.clone().env("ARCGATE_SESSION__MAX_AGE", "1ms").start().await;
    editor.at(stricter.url()).get(COUNT_PARKS).await.expect(401);
    stricter.browser().get(&with_key).await.has_park_count();
}

#[tokio::test]
async fn p8_one_persons_refused_exchange_stops_nobody_elses() {
    let mut world = World::start(LONG_SESSIONS).await;
    world.sim.switch(|switches| switches.swap_refused_for = Some("editor".into()));
    let (editor, planner) = (world.sign_in("editor").await, world.sign_in("planner").await);
    age(&mut world, &planner, 10).await;
    let editor = age(&mut world, &editor, 10).await;
    editor.get(COUNT_PARKS).await.has_park_count();
    world.proxy.log_line(&["swap", "disabled"]).await;
    use_until_exchanged(&planner.at(world.proxy.url()), 14).await;
    editor.get(COUNT_PARKS).await.has_park_count();
    assert_eq!(world.sim.counts().token_calls, 2 + 2, "the refused one is not tried again at once");
}

#[tokio::test]
async fn p6_a_shorter_new_token_is_exchanged_in_its_own_time_and_stops_nobody_elses() {
    let mut world = World::start(LONG_SESSIONS).await;
    let (editor, planner) = (world.sign_in("editor").await, world.sign_in("planner").await);
    age(&mut world, &planner, 10).await;
    let editor = age(&mut world, &editor, 10).await;
    world.sim.switch(|switches| switches.max_refresh_lifetime = Duration::from_hours(2 * 24));
    use_until_exchanged(&editor, 2).await;
    world.sim.switch(|switches| switches.max_refresh_lifetime = Duration::from_hours(90 * 24));
    use_until_exchanged(&planner.at(world.proxy.url()), 14).await;
    use_until_exchanged(&age_by(&mut world, &editor, DAY_MILLIS * 3 / 2).await, 14).await;
}

#[tokio::test]
async fn a_sign_out_during_an_exchange_leaves_no_refresh_token_alive() {
    let mut world = World::start(LONG_SESSIONS).await;
    world.sim.switch(|switches| switches.swap_reply_delay = Duration::from_secs(2));
    let editor = world.sign_in("editor").await;
    let editor = age(&mut world, &editor, 10).await;
    editor.get("/_auth/").await.expect(200);
    world.sim.wait_for(|counts| counts.swaps == 1).await;
    editor.post("/_auth/logout", "").await.expect(200);
    eventually("the revocation", async || world.sim.refresh_tokens() == 0).await;
}

#[tokio::test]
async fn p2_a_server_token_that_an_exchange_ends_at_once_is_replaced() {
    let mut world = World::start(&format!("{LONG_SESSIONS}\n{PRINTING}")).await;
    let editor = world.sign_in("editor").await;
    let count_parks = COUNT_PARKS.replace("/arcgis", "/fed");
    editor.get(&count_parks).await.has_park_count();
    let editor = age(&mut world, &editor, 10).await;
    world.sim.switch(|switches| {
        switches.token_delay = Duration::from_secs(2);
        switches.swap_reply_delay = Duration::from_secs(1);
    });
    editor.get("/_auth/").await.expect(200);
    world.sim.wait_for(|counts| counts.token_calls == 3).await;
    world.sim.switch(|switches| switches.token_delay = Duration::from_millis(500));

    // The request gets a fresh server token before the portal acts on the exchange, and sends it afterwards.
    world.sim.expire_server_tokens();
    let request = tokio::spawn(editor.get(&count_parks).into_future());
    world.sim.wait_for(|counts| counts.token_calls == 4).await;
    let second_send = world.sim.hold_service_calls();
    world.sim.wait_for(|counts| counts.swaps == 1).await;
    drop(second_send);
    request.await.unwrap().has_park_count();
}

#[tokio::test]
async fn a_print_waits_for_an_exchange_that_would_end_its_tokens() {
    for operation in ["execute", "submitJob"] {
        let mut world = World::start(&format!("{LONG_SESSIONS}\n{PRINTING}")).await;
        let editor = world.sign_in("editor").await;
        editor.get(&COUNT_PARKS.replace("/arcgis", "/fed")).await.has_park_count();
        let editor = age(&mut world, &editor, 10).await;
        world.sim.switch(|switches| switches.token_delay = Duration::from_secs(1));
        let lent = print(&world, &editor, operation).await;
        use_until_exchanged(&editor, 14).await;
        assert!(lent.iter().all(|token| world.sim.is_alive(token)), "{operation}");
    }
}

#[tokio::test]
async fn an_exchange_waits_for_a_print_but_not_until_the_session_ends() {
    let mut world = World::start(&format!("{LONG_SESSIONS}\n{PRINTING}")).await;
    let editor = world.sign_in("editor").await;
    let editor = age_by(&mut world, &editor, DUE - 2 * MINUTE).await;
    let lent = print(&world, &editor, "submitJob").await;
    let editor = age_by(&mut world, &editor, 10 * MINUTE).await;
    editor.get(COUNT_PARKS).await.has_park_count();
    let editor = age_by(&mut world, &editor, 0).await;
    assert!(lent.iter().all(|token| world.sim.is_alive(token)));
    use_until_exchanged(&age_by(&mut world, &editor, 10 * MINUTE).await, 14).await;

    // Of a life of an hour, the last five minutes begin before this print's time is up.
    world.sim.switch(|switches| switches.max_refresh_lifetime = Duration::from_hours(1));
    let planner = world.sign_in("planner").await;
    world.sim.switch(|switches| switches.max_refresh_lifetime = Duration::from_hours(90 * 24));
    let mut planner = age_by(&mut world, &planner, 38 * MINUTE).await;
    for _ in 0..2 {
        print(&world, &planner, "submitJob").await;
        planner = age_by(&mut world, &planner, 9 * MINUTE).await;
    }
    assert_eq!(world.sim.counts().swaps, 1);
    use_until_exchanged(&planner, 14).await;
}

#[tokio::test]
async fn asking_about_a_session_keeps_a_key_from_its_idle_limit_but_not_a_browser() {
    let world = World::start("session.idle_timeout = '6s'\npersonal_keys.enabled = true").await;
    let key = format!("Bearer {}", world.sign_in("editor").await.make_key("editor", "Nightly").await);
    let (script, browser) = (world.proxy.browser(), world.sign_in("editor").await);
    eventually("the browser's session ends", async || {
        script.get("/_auth/session").header("authorization", &key).await.expect(200);
        browser.get("/_auth/session").await.status == 401
    })
    .await;
    script.get(COUNT_PARKS).header("authorization", &key).await.has_park_count();
}

#[tokio::test]
async fn asking_about_a_session_causes_no_exchange_even_when_it_confirms_the_account() {
    let mut world = World::start(&format!("{LONG_SESSIONS}\nsignin.confirm_every = '1ms'")).await;
    let editor = world.sign_in("editor").await;
    let editor = age(&mut world, &editor, 10).await;
    world.sim.expire_tokens();
    assert_eq!(days_left(&editor).await, 4);
    world.sim.wait_for(|counts| counts.refreshes == 1).await;
    assert_eq!((days_left(&editor).await, world.sim.counts().swaps), (4, 0));
}
