//! One refresh for one dead token, however many replicas meet it (P3).

use std::time::{Duration, Instant};

use futures_util::future::join_all;

use crate::{fleet::Fleet, load::user_at, redis_servers::RedisServer, support::*};

/// Each kind of token: its route, whom it stands for, and how many the portal has issued.
type Kind = (&'static str, &'static str, fn(&sim::Counts) -> usize);
const KINDS: [Kind; 4] = [
    ("/arcgis", "editor", |counts| counts.refreshes),
    ("/federated", "editor", |counts| counts.exchanges),
    ("/app", sim::APP_USER, |counts| counts.app_tokens),
    ("/password", "planner", |counts| counts.password_tokens),
];

async fn storm(browsers: &[Browser], kinds: &[Kind], each: usize) {
    let requests = browsers.iter().flat_map(|browser| kinds.iter().map(move |kind| (browser, kind)));
    let ask = async |(browser, (route, user, _)): (&Browser, &Kind)| assert_eq!(user_at(browser, route).await, *user);
    join_all(requests.flat_map(|request| std::iter::repeat_n(request, each)).map(ask)).await;
}

/// Every request meets the dead token before the portal may answer.
async fn storm_on_dead_tokens(fleet: &Fleet, browsers: &[Browser], kinds: &[Kind], portal_takes: Duration) {
    const EACH: usize = 15;
    let (gate, rejections) = (fleet.sim.hold_token_calls(), fleet.sim.counts().rejections);
    let portal = async {
        fleet.sim.wait_for(|counts| counts.rejections >= rejections + browsers.len() * kinds.len() * EACH).await;
        // The delay is the stimulus: it is what outlasts a lease.
        tokio::time::sleep(portal_takes).await;
        drop(gate);
    };
    tokio::join!(storm(browsers, kinds, EACH), portal);
}

fn issued(fleet: &Fleet) -> [usize; 4] {
    KINDS.map(|(.., count)| count(&fleet.sim.counts()))
}

#[tokio::test]
async fn p3_a_storm_over_three_replicas_causes_one_refresh_of_each_kind() {
    let redis = RedisServer::start("").await;
    let fleet = Fleet::start(&redis.url()).await;
    fleet.sim.switch(|switches| switches.rotate_refresh_token = true);
    let editor = fleet.sign_in("editor").await;
    storm(&editor, &KINDS, 15).await;
    assert_eq!(issued(&fleet), [0, 1, 1, 1]);
    for expiry in 1..=3 {
        fleet.sim.expire_tokens();
        storm_on_dead_tokens(&fleet, &editor, &KINDS, Duration::ZERO).await;
        assert_eq!(issued(&fleet), [expiry, expiry + 1, expiry + 1, expiry + 1]);
    }
    fleet.sim.expire_server_tokens();
    storm_on_dead_tokens(&fleet, &editor, &KINDS[1..2], Duration::ZERO).await;
    assert_eq!(issued(&fleet), [3, 5, 4, 4]);
}

#[tokio::test]
async fn p3_holds_when_the_portal_takes_longer_than_the_lease() {
    let redis = RedisServer::start("").await;
    let fleet = Fleet::start(&redis.url()).await;
    let editor = fleet.sign_in("editor").await;
    storm(&editor, &KINDS, 1).await;
    fleet.sim.expire_tokens();
    storm_on_dead_tokens(&fleet, &editor, &KINDS, Duration::from_secs(7)).await;
    assert_eq!(issued(&fleet), [1, 2, 2, 2]);
    assert_eq!(redis.ask::<Vec<String>>("KEYS arcgate:lease:*").await, [""; 0]);
}

#[tokio::test]
async fn killing_the_refreshing_replica_costs_the_others_under_five_seconds() {
    within_three_tries("under five seconds", async || wait_after_a_kill().await < Duration::from_secs(5)).await;
}

async fn wait_after_a_kill() -> Duration {
    let redis = RedisServer::start("").await;
    let mut fleet = Fleet::start(&redis.url()).await;
    let editor = fleet.sign_in("editor").await;
    storm(&editor, &KINDS, 1).await;
    fleet.sim.expire_tokens();
    let (gate, before) = (fleet.sim.hold_token_calls(), fleet.sim.counts());
    for (route, ..) in KINDS {
        tokio::spawn(editor[0].get(&format!("{route}{}", crate::fleet::WHO)).try_send());
    }
    fleet.sim.wait_for(|counts| counts.token_calls == before.token_calls + KINDS.len()).await;
    let kill = async {
        fleet.sim.wait_for(|counts| counts.rejections == before.rejections + 11 * KINDS.len()).await;
        fleet.replicas[0].kill().await;
        drop(gate);
        Instant::now()
    };
    let ((), killed_at) = tokio::join!(storm(&editor[1..], &KINDS, 5), kill);
    println!("the others waited {:.1?}", killed_at.elapsed());
    killed_at.elapsed()
}

#[tokio::test]
async fn a_replica_that_slept_through_two_expiries_heals_its_request() {
    let redis = RedisServer::start("").await;
    let fleet = Fleet::start(&redis.url()).await;
    fleet.sim.switch(|switches| switches.rotate_refresh_token = true);
    let editor = fleet.sign_in("editor").await;
    storm(&editor, &KINDS, 1).await;
    fleet.sim.expire_tokens();
    storm(&editor[..1], &KINDS, 1).await;
    fleet.sim.expire_tokens();
    storm(&editor[1..], &KINDS, 3).await;
    assert_eq!(issued(&fleet), [2, 3, 3, 3]);
}

#[tokio::test]
async fn a_dead_refresh_token_ends_the_session_on_every_replica() {
    let redis = RedisServer::start("").await;
    let fleet = Fleet::start(&redis.url()).await;
    let editor = fleet.sign_in("editor").await;
    storm(&editor, &KINDS[..1], 1).await;
    fleet.sim.expire_refresh_tokens();
    fleet.sim.expire_tokens();
    for reply in join_all(editor.iter().map(|browser| browser.get(COUNT_PARKS).into_future())).await {
        reply.expect_error(401, "SIGNED_OUT");
    }
    assert_eq!(fleet.sim.counts().token_calls, 2);
}

#[tokio::test]
async fn p3_three_replicas_exchange_a_refresh_token_once_and_all_go_on_with_its_successor() {
    let redis = RedisServer::start("").await;
    let fleet = Fleet::launch(&redis.url(), LONG_SESSIONS, |_| Launch::default()).await;
    let editor = fleet.everywhere(&fleet.replicas[0].browser());
    fleet.sign_in_with_exchange_due(&[(editor[0].clone(), "editor".into())]).await;
    assert_eq!(join_all(editor.iter().map(days_left)).await, [4; 3]);
    eventually("every replica knows the successor's end", async || {
        for reply in join_all(editor.iter().map(|browser| browser.get(COUNT_PARKS).into_future())).await {
            reply.has_park_count();
        }
        join_all(editor.iter().map(days_left)).await == [14; 3]
    })
    .await;
    fleet.sim.expire_tokens();
    for browser in &editor {
        browser.get(COUNT_PARKS).await.has_park_count();
    }
    assert_eq!((fleet.sim.counts().swaps, fleet.sim.counts().refreshes), (1, 2));
}
