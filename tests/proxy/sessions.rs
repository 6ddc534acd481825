//! How long sessions last, and what they survive.

use sim::Fault;

use crate::support::*;

#[tokio::test]
async fn p6_a_session_and_its_rotated_refresh_token_survive_kill_9() {
    let mut world = World::start("").await;
    world.sim.switch(|switches| switches.rotate_refresh_token = true);
    let editor = world.sign_in("editor").await;
    world.sim.expire_tokens();
    editor.get(COUNT_PARKS).await.has_park_count();
    world.proxy.kill().await;

    let again = world.proxy.launch.start().await;
    world.sim.expire_tokens();
    editor.at(again.url()).get(COUNT_PARKS).await.has_park_count();
}

#[tokio::test]
async fn the_memory_store_works_and_writes_nothing() {
    let world = World::start("session.store = 'memory'").await;
    let editor = world.sign_in("editor").await;
    world.sim.expire_tokens();
    editor.get(COUNT_PARKS).await.has_park_count();
    assert!(!world.proxy.launch.path("data").exists());
    assert!(world.proxy.launch.run(&["sessions", "list"]).await.stderr.contains("memory"));
}

#[tokio::test]
async fn two_processes_share_a_folder_with_one_refresh_and_one_sign_out() {
    let world = World::start("").await;
    let second = world.proxy.launch.start().await;
    let here = world.sign_in("editor").await;
    let there = here.copy().at(second.url());
    there.get(COUNT_PARKS).await.has_park_count();
    world.sim.expire_tokens();
    let storm = [&here, &there].into_iter().cycle().take(40).map(|browser| browser.get(COUNT_PARKS).into_future());
    futures_util::future::join_all(storm).await.into_iter().for_each(|reply| drop(reply.has_park_count()));
    assert_eq!(world.sim.counts().refreshes, 1);
    here.post("/_auth/logout", "").await.expect(200);
    eventually("the other hears of it", async || there.get("/_auth/session").await.status == 401).await;
}

#[tokio::test]
async fn s9_a_sign_out_holds_against_a_refresh_in_flight_and_a_failed_revocation() {
    let world = World::start("").await;
    world.sim.switch(|switches| switches.revoke_fault = Fault::Down);
    let editor = world.sign_in("editor").await;
    let stolen = editor.copy();
    world.sim.expire_tokens();
    let gate = world.sim.hold_token_calls();
    let waiting = tokio::spawn(stolen.get(COUNT_PARKS).into_future());
    world.sim.wait_for(|counts| counts.token_calls == 2).await;
    editor.post("/_auth/logout", "").await.expect(200);
    drop(gate);
    waiting.await.unwrap().expect(401);
    stolen.get(COUNT_PARKS).await.expect(401);
    assert!(!world.proxy.launch.run(&["sessions", "list"]).await.stdout.contains("editor"));
}

#[tokio::test]
async fn p6_a_locked_database_fails_a_sign_out_openly_and_signs_nobody_out() {
    let world = World::start("").await;
    let editor = world.sign_in("editor").await;
    let database = rusqlite::Connection::open(world.proxy.launch.path("data/sessions.db")).unwrap();
    database.execute_batch("BEGIN EXCLUSIVE").unwrap();
    assert_eq!(editor.post("/_auth/logout", "").await.expect_error(503, "STORE_UNAVAILABLE").header("set-cookie"), "");
    editor.get(COUNT_PARKS).await.has_park_count();
}

#[tokio::test]
async fn s17_malformed_cookies_get_401_and_ours_never_goes_upstream() {
    let mock = Mock::agreeable().await;
    let world = World::before(&mock, "").await;
    let request = |cookie: &[u8]| {
        [b"GET /arcgis/rest/services HTTP/1.1\r\nhost: a\r\nconnection: close\r\ncookie: ", cookie, b"\r\n\r\n"]
            .concat()
    };
    for cookie in [
        &b"arcgate"[..],
        b"arcgate=",
        b"=;;=; ;",
        b"arcgate=\xff\xfe\"",
        &b"a=b; ".repeat(10_000),
        &[b"arcgate=", &[b'A'; 43][..]].concat(),
    ] {
        assert!(raw(&world.proxy.address, request(cookie)).await.starts_with("HTTP/1.1 401"));
    }
    let among_junk = [b"caf\xe9=\xff; nameless; ", world.sign_in("editor").await.cookies().as_bytes()].concat();
    assert!(raw(&world.proxy.address, request(&among_junk)).await.starts_with("HTTP/1.1 200"));
    assert_eq!(mock.last().header("cookie"), "");
}
