//! How long sessions and personal keys last.

use std::time::Duration;

use arcgate::internals::{
    now,
    session::{Key, Sessions},
};
use futures_util::future::join_all;

use crate::support::*;

const DAY: u64 = 24 * 3_600_000;
const LONG: &str = "session.max_age = '100d'";

/// Makes a sign-in older than it is, while the proxy is stopped. Its refresh token lasts 14 days.
async fn age(world: &mut World, browser: &Browser, days: u64) -> Browser {
    // A swap shows a moment before it is stored, and a graceful stop waits for that.
    if cfg!(unix) {
        world.proxy.signal("TERM");
        world.proxy.exit().await;
    } else {
        world.proxy.kill().await;
    }
    let sources = arcgate::internals::config::Sources {
        file: Some(world.proxy.launch.path("arcgate.toml")),
        ..Default::default()
    };
    let sessions = Sessions::open(&arcgate::internals::config::Config::load(&sources).unwrap()).unwrap();
    let name = Key::of_cookie(browser.cookies().strip_prefix("arcgate=").unwrap().as_bytes()).unwrap().to_string();
    let sealed = sessions.store.get(&name).await.unwrap().unwrap();
    let mut record: serde_json::Value = sessions.sealer.open(&name, &sealed).unwrap();
    for field in ["created_at", "expires_at", "swapped_at"] {
        if let Some(moment) = record["sign_in"].get_mut(field) {
            *moment = (moment.as_u64().unwrap() - days * DAY).into();
        }
    }
    let aged = (&sessions.sealer.seal(&name, &record)[..], Duration::from_hours(1));
    assert!(sessions.store.compare_and_set(&name, Some(&sealed), Some(aged)).await.unwrap());
    world.proxy = world.proxy.launch.start().await;
    world.sim.register_redirect(format!("{}/_auth/callback", world.proxy.public_url));
    browser.at(world.proxy.url())
}

async fn days_left(browser: &Browser) -> u64 {
    (browser.get("/_auth/session").await.expect(200).json()["expiresAt"].as_u64().unwrap() - now()).div_ceil(DAY)
}

#[tokio::test]
async fn a_session_in_use_outlives_its_refresh_tokens_until_max_age() {
    let mut world = World::start("session.max_age = '30d'").await;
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
async fn a_portal_without_the_grant_is_asked_once() {
    let mut world = World::start(LONG).await;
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
async fn p6_a_swap_whose_reply_is_slow_loses_nothing_and_one_whose_reply_is_lost_spares_the_access_token() {
    let mut world = World::start(&format!("{LONG}\noutbound.token_timeout = '2s'")).await;
    world.sim.switch(|switches| switches.swap_reply_delay = Duration::from_secs(3));
    let editor = world.sign_in("editor").await;
    let editor = age(&mut world, &editor, 10).await;
    eventually("the swap ends", async || days_left(&editor).await == 14).await;

    world
        .sim
        .switch(|switches| (switches.swap_reply_delay, switches.swap_reply_fault) = (Duration::ZERO, sim::Fault::Drop));
    let editor = age(&mut world, &editor, 10).await;
    editor.get(COUNT_PARKS).await.has_park_count();
    world.proxy.log_line(&["cannot swap", "editor"]).await;
    editor.get(COUNT_PARKS).await.has_park_count();
    world.sim.expire_tokens();
    editor.get(COUNT_PARKS).await.expect_error(401, "SIGNED_OUT");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn p6_no_swap_begins_while_the_store_could_not_keep_its_token() {
    let mut world = World::with_prelude("trap '' XFSZ", LONG).await;
    let editor = world.sign_in("editor").await;
    let editor = age(&mut world, &editor, 10).await;
    world.proxy.limit_file_size("1");
    world.sim.expire_tokens();
    editor.get(COUNT_PARKS).await.has_park_count();
    assert_eq!((world.sim.counts().refreshes, world.sim.counts().swaps), (1, 0));
    world.proxy.limit_file_size("unlimited");
    eventually("the swap follows", async || days_left(&editor).await == 14).await;
}

#[tokio::test]
async fn a_key_has_its_own_lifetime_and_its_page_says_what_keeps_it_alive() {
    let world = World::start(
        "session.max_age = '15s'\npersonal_keys = { enabled = true, max_age = '365d', idle_timeout = '3d' }",
    )
    .await;
    let editor = world.sign_in("editor").await;
    let with_key = format!("{COUNT_PARKS}&token={}", editor.make_key("editor", "Nightly").await);
    let date = |days: u64| {
        humantime::format_rfc3339(std::time::SystemTime::now() + Duration::from_millis(days * DAY)).to_string()[..10]
            .to_owned()
    };
    let page = editor.get("/_auth/").await.says(&format!("ends {}", date(3)));
    page.says(&format!("at least every 3 days, it lasts until {}", date(365))).says(&format!("and {}", date(14)));

    eventually("the browser's session ends", async || editor.get(COUNT_PARKS).await.status == 401).await;
    world.proxy.browser().get(&with_key).await.has_park_count();
}
