//! A Redis that is frozen, restarted or full signs nobody out (P6).

use crate::{
    fleet::Fleet,
    load::{Load, user_at},
    redis_servers::RedisServer,
    support::*,
};

async fn cached_everywhere(fleet: &Fleet, user: &str) -> [Browser; 3] {
    let browsers = fleet.sign_in(user).await;
    for browser in &browsers {
        assert_eq!(user_at(browser, "/arcgis").await, user);
    }
    browsers
}

#[tokio::test]
async fn p6_a_busy_session_does_not_wait_for_frozen_redis_and_a_cold_one_gets_503() {
    let redis = RedisServer::start("").await;
    // Its use is noted in the store every second, so that some of those calls meet the freeze.
    let fleet = Fleet::launch(&redis.url(), "session.idle_timeout = '20s'", |_| Launch::default()).await;
    let (editor, planner) = (cached_everywhere(&fleet, "editor").await, fleet.sign_in("planner").await);
    let load = Load::start("editor", &editor);
    within_three_tries("no request waits", async || {
        redis.thaw();
        fleet.sees_store(true).await;
        load.goes_on().await;
        let before = load.slow();
        redis.freeze();
        fleet.sees_store(false).await;
        load.goes_on().await;
        load.slow() == before
    })
    .await;
    let reply = planner[1].get(COUNT_PARKS).await.expect_error(503, "STORE_UNAVAILABLE");
    assert_eq!((reply.header("retry-after"), reply.header("set-cookie")), ("2", ""));
    for probe in ["/healthz", "/readyz"] {
        fleet.replicas[1].monitoring().await.get(probe).await.expect(200);
    }
    redis.thaw();
    fleet.sees_store(true).await;
    load.ends_well(&fleet.sim).await;
    assert_eq!(user_at(&planner[1], "/arcgis").await, "planner");
}

#[tokio::test]
async fn p6_a_restart_of_redis_under_load_fails_no_request() {
    let mut redis = RedisServer::start("").await;
    let mut fleet = Fleet::start(&redis.url()).await;
    let (editor, planner) = (cached_everywhere(&fleet, "editor").await, fleet.sign_in("planner").await);
    let load = Load::start("editor", &editor[..2]);
    load.goes_on().await;
    redis.kill().await;
    fleet.sim.expire_tokens();
    load.goes_on().await;
    // A replica can start meanwhile.
    fleet.replicas[2].kill().await;
    fleet.start_again(2).await;
    redis.start_again().await;
    fleet.sees_store(true).await;
    load.ends_well(&fleet.sim).await;
    for (browser, user) in [(&editor[2], "editor"), (&planner[1], "planner")] {
        assert_eq!(user_at(browser, "/arcgis").await, user);
    }
}

#[tokio::test]
async fn p6_a_token_obtained_while_the_store_is_away_is_used_and_stored_later() {
    let mut redis = RedisServer::start("").await;
    let fleet = Fleet::start(&redis.url()).await;
    fleet.sim.switch(|switches| switches.rotate_refresh_token = true);
    let editor = cached_everywhere(&fleet, "editor").await;
    redis.kill().await;
    fleet.sees_store(false).await;
    fleet.sim.expire_tokens();
    assert_eq!(user_at(&editor[0], "/arcgis").await, "editor");
    // Its refresh token is used up, and only the first replica knows the next.
    editor[1].get(COUNT_PARKS).await.expect_error(503, "STORE_UNAVAILABLE");

    // The second replica finds the store again before the first has saved anything.
    fleet.replicas[0].signal("STOP");
    redis.start_again().await;
    fleet.replicas[1].log_line(&["the session store is back"]).await;
    let wake = async {
        fleet.reports(1, r#"outcome="refused"} 2"#).await;
        fleet.replicas[0].signal("CONT");
    };
    assert_eq!(tokio::join!(user_at(&editor[1], "/arcgis"), wake).0, "editor");
    assert_eq!(fleet.sim.counts().refreshes, 1);

    fleet.sim.expire_tokens();
    assert_eq!(user_at(&editor[2], "/arcgis").await, "editor");
}

#[tokio::test]
async fn p6_a_full_redis_still_finds_and_ends_sessions() {
    let redis = RedisServer::start("").await;
    let mut fleet = Fleet::start(&redis.url()).await;
    let editor = fleet.sign_in("editor").await;
    redis.ask::<()>("CONFIG SET maxmemory 1").await;
    fleet.replicas[1].kill().await;
    fleet.start_again(1).await;
    fleet.sim.expire_tokens();
    assert_eq!(user_at(&editor[1], "/arcgis").await, "editor");
    fleet.replicas[2].browser().sign_in("planner").await.expect(503);
    editor[2].copy().post("/_auth/logout", "").await.expect(200);
    eventually("the sign-out", async || editor[1].get("/_auth/session").await.status == 401).await;
}

#[tokio::test]
async fn a_reload_removes_a_public_route_at_once_while_redis_is_frozen() {
    let route = |number| {
        format!(
            "routes.r{number} = {{ path = '/r{number}', upstream = '{{server}}', credential = 'c{number}', \
                access = 'public', federated = false }}
            credentials.c{number} = {{ kind = 'app', client_id = '{{client_id}}', client_secret = '{{client_secret}}' }}\n"
        )
    };
    let redis = RedisServer::start("").await;
    let store = format!("session = {{ store = '{}', sealing_keys = '{}' }}\n", redis.url(), crate::fleet::KEY);
    let world = World::start(&(0..10).map(route).fold(store.clone(), |all, route| all + &route)).await;
    let read = |number| world.proxy.browser().get(&COUNT_PARKS.replace("/arcgis", &format!("/r{number}")));
    for number in 0..10 {
        read(number).await.has_park_count();
    }
    redis.freeze();
    world.proxy.launch.write("arcgate.toml", settings(&world.sim, &store));
    world.proxy.signal("HUP");
    eventually("the route is gone", async || read(0).await.status == 404).await;
    // The reload itself is still waiting for Redis.
    assert!(!world.proxy.log().contains("reloaded the settings"));
    world.proxy.log_line(&["reloaded the settings"]).await;
}
