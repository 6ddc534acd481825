//! A refresh token's successor reaches every replica, whatever becomes of the store meanwhile (P6).

use std::time::Duration;

use crate::{fleet::Fleet, redis_servers::RedisServer, support::*};

/// The first replica has a login of its own at Redis, so that it alone can be cut off.
async fn fleet_with_an_exchange_due() -> (RedisServer, Fleet, [Browser; 3]) {
    let redis = RedisServer::start("user first on >password ~* +@all").await;
    let launch = |number| match number {
        0 => Launch::default().env("ARCGATE_SESSION__STORE", redis.url().replace("//", "//first:password@")),
        _ => Launch::default(),
    };
    let fleet = Fleet::launch(&redis.url(), LONG_SESSIONS, launch).await;
    let editor = fleet.everywhere(&fleet.replicas[0].browser());
    fleet.sign_in_with_exchange_due(&[(editor[1].clone(), "editor".into())]).await;
    (redis, fleet, editor)
}

async fn exchange_without_redis(redis: &RedisServer, fleet: &Fleet, browser: &Browser) {
    let gate = fleet.sim.hold_token_calls();
    browser.get(COUNT_PARKS).await.has_park_count();
    fleet.sim.wait_for(|counts| counts.token_calls == 2).await;
    redis.ask::<()>("ACL SETUSER first -@all").await;
    fleet.reports(0, "\narcgate_store_up 0").await;
    drop(gate);
    fleet.reports(0, r#"kind="swap",outcome="ok"} 1"#).await;
}

async fn goes_on_with_the_successor(fleet: &Fleet, browsers: &[Browser; 3]) {
    fleet.sees_store(true).await;
    for browser in browsers.iter().rev() {
        eventually("a reply with the successor's token", async || {
            fleet.sim.expire_tokens();
            let status = browser.get(COUNT_PARKS).await.status;
            assert!(matches!(status, 200 | 503), "{status}");
            status == 200
        })
        .await;
        assert_eq!(days_left(browser).await, 14);
    }
    assert_eq!(fleet.sim.counts().swaps, 1);
}

#[tokio::test]
async fn p6_a_replica_that_loses_redis_during_its_exchange_signs_nobody_out() {
    let (redis, fleet, editor) = fleet_with_an_exchange_due().await;
    exchange_without_redis(&redis, &fleet, &editor[0]).await;
    editor[0].get(COUNT_PARKS).await.has_park_count();
    for browser in &editor[1..] {
        browser.get(COUNT_PARKS).await.expect_error(503, "STORE_UNAVAILABLE");
    }
    redis.ask::<()>("ACL SETUSER first +@all").await;
    goes_on_with_the_successor(&fleet, &editor).await;
}

#[tokio::test]
async fn a_successor_that_the_store_never_had_is_revoked_after_a_sign_out_elsewhere() {
    let (redis, fleet, editor) = fleet_with_an_exchange_due().await;
    exchange_without_redis(&redis, &fleet, &editor[0]).await;
    editor[1].post("/_auth/logout", "").await.expect(200);
    assert_eq!(fleet.sim.refresh_tokens(), 1);
    redis.ask::<()>("ACL SETUSER first +@all").await;
    eventually("the revocation", async || fleet.sim.refresh_tokens() == 0).await;
}

#[tokio::test]
async fn p6_a_refresh_that_overtakes_a_slow_exchange_does_not_bring_the_dead_token_back() {
    let (mut redis, fleet, editor) = fleet_with_an_exchange_due().await;
    fleet.sim.switch(|switches| switches.token_delay = Duration::from_secs(6));
    editor[0].get(COUNT_PARKS).await.has_park_count();
    fleet.sim.wait_for(|counts| counts.token_calls == 2).await;
    fleet.sim.switch(|switches| switches.token_delay = Duration::ZERO);
    editor[1].get(COUNT_PARKS).await.has_park_count();
    redis.kill().await;
    fleet.sees_store(false).await;
    fleet.sim.expire_tokens();
    editor[1].get(COUNT_PARKS).await.has_park_count();
    fleet.reports(0, r#"kind="swap",outcome="ok"} 1"#).await;
    redis.start_again().await;
    goes_on_with_the_successor(&fleet, &editor).await;
}
