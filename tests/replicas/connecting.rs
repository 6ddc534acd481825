//! Every way to reach Redis, and the stores that arcgate must not use.

use std::{path::PathBuf, sync::Arc, time::Duration};

use arcgate::internals::{
    config::{self, Outbound, Secret},
    store::{Redis, Store},
};

use crate::{
    fleet::{Fleet, KEY},
    load::user_at,
    redis_servers::{Cluster, RedisServer, Sentinels},
    store_suite::check,
    support::*,
};

/// The rule that the manual gives. `+select` is only for a database other than 0.
const LEAST_PRIVILEGE: &str =
    "~arcgate:* +get +set +del +mget +scan +eval +time +expire +zadd +zrange +zremrangebyscore +select +role";

fn at(url: &str) -> config::RedisSettings {
    config::RedisSettings { url: Secret::new(url), password: None, sentinel_password: None }
}

fn open(settings: config::RedisSettings, ca_file: Option<PathBuf>) -> Arc<dyn Store> {
    let outbound = Outbound {
        ca_file,
        timeout: Duration::MAX,
        token_timeout: Duration::MAX,
        allow_plain_http: false,
        http2: false,
        max_connections: 1,
    };
    Arc::new(Redis::new(&settings, &outbound).unwrap())
}

async fn refusal(settings: config::RedisSettings) -> String {
    open(settings, None).get("any").await.unwrap_err().to_string()
}

#[tokio::test]
async fn redis_is_a_store() {
    let redis = RedisServer::start("").await;
    check(open(at(&redis.url()), None)).await;
}

#[tokio::test]
async fn redis_is_a_store_with_a_password_that_no_error_repeats() {
    let redis = RedisServer::start("requirepass p@ss/w:rd").await;
    let with = |login: &str| at(&format!("redis://{login}127.0.0.1:{}", redis.port));
    check(open(with(":p%40ss%2Fw%3Ard@"), None)).await;
    let apart = config::RedisSettings { password: Some(Secret::new("p@ss/w:rd")), ..with("") };
    assert!(open(apart, None).get("page:1").await.unwrap().is_some());
    assert!(refusal(with("")).await.contains("NOAUTH"));
    let wrong = refusal(with(":hunter2@")).await;
    assert!(wrong.to_lowercase().contains("password") && !wrong.contains("hunter2"), "{wrong}");
}

#[tokio::test]
async fn redis_is_a_store_for_a_user_with_the_least_privilege() {
    let redis = RedisServer::start(&format!("user arcgate on >secret {LEAST_PRIVILEGE}")).await;
    check(open(at(&format!("redis://arcgate:secret@127.0.0.1:{}/3", redis.port)), None)).await;
    assert_eq!(redis.ask::<Vec<redis::Value>>("ACL LOG").await, []);
    assert!(redis.ask::<String>("INFO keyspace").await.contains("db3:"));
}

#[tokio::test]
async fn redis_is_a_store_over_tls_if_its_certificate_is_trusted() {
    let (authority, files) = (Authority::new(), Launch::default());
    let (certificate, key) = authority.issue();
    files.write("ca", authority.pem()).write("certificate", certificate).write("key", key);
    let folder = files.folder.path().display();
    let redis = RedisServer::start(&format!(
        "port 0
        tls-port {{port}}
        tls-auth-clients no
        tls-cert-file {folder}/certificate
        tls-key-file {folder}/key"
    ))
    .await;
    let url = format!("rediss://127.0.0.1:{}", redis.port);
    check(open(at(&url), Some(files.path("ca")))).await;
    assert!(refusal(at(&url)).await.contains("certificate"));
    let (sim, distrusting) = (start_sim().await, Launch::default());
    let changes = format!("session = {{ store = '{url}', sealing_keys = ['{KEY}'] }}");
    let checked = distrusting.write("arcgate.toml", settings(&sim, &changes)).run(&["check", "--connect"]).await.stdout;
    assert!(checked.lines().any(|line| line.starts_with("FAIL store") && line.contains("ca_file")), "{checked}");

    let fleet = Fleet::launch(&url, &format!("outbound.ca_file = '{folder}/ca'"), |_| Launch::default()).await;
    assert_eq!(user_at(&fleet.sign_in("editor").await[2], "/arcgis").await, "editor");
}

#[tokio::test]
async fn redis_is_a_store_through_the_last_sentinel_that_answers() {
    let mut redis = Sentinels::start("requirepass watcher").await;
    let with_password =
        |url: &str| config::RedisSettings { sentinel_password: Some(Secret::new("watcher")), ..at(url) };
    assert!(refusal(at(&redis.url())).await.contains("NOAUTH"));
    assert!(refusal(with_password(&format!("{}-typo", redis.url()))).await.contains("knows no master"));
    redis.sentinels[0].kill().await;
    redis.sentinels[1].freeze();
    let store = open(with_password(&redis.url()), None);
    check(store.clone()).await;

    redis.sentinels[2].kill().await;
    store.recently_deleted().await.expect("the known master stays");
}

#[tokio::test]
async fn a_sentinel_that_missed_a_failover_is_passed_over() {
    let (mut stale, current) = tokio::join!(Sentinels::start(""), Sentinels::start(""));
    stale.standby.kill().await;
    stale.master.kill().await;
    let first = format!("://127.0.0.1:{},", stale.sentinels[0].port);
    let store = open(at(&current.url().replace("://", &first)), None);
    store.get("any").await.unwrap_err();
    store.get("any").await.unwrap();
}

#[tokio::test]
async fn a_redis_replica_is_not_believed() {
    let master = RedisServer::start("").await;
    let standby = RedisServer::start(&format!("replicaof 127.0.0.1 {}", master.port)).await;
    for read_only in ["yes", "no"] {
        standby.ask::<()>(&format!("CONFIG SET replica-read-only {read_only}")).await;
        assert!(refusal(at(&standby.url())).await.contains("is a replica"));
    }
}

/// Ways in which a managed service hides a server's role, with the login for each.
const RESTRICTIONS: [(&str, &str); 4] = [
    ("rename-command ROLE ''", ""),
    ("user arcgate on >secret ~* +@all -role -info", "arcgate:secret@"),
    ("rename-command ROLE ''\nrename-command HELLO ''", ""),
    ("rename-command ROLE ''\nrename-command HELLO ''\nrename-command INFO ''\nrename-command CLUSTER ''", ""),
];

fn url_as(login: &str, redis: &RedisServer) -> String {
    redis.url().replace("://", &format!("://{login}"))
}

/// Signs in and out across replicas, and lists and ends sessions by command.
async fn serves_a_fleet(url: &str) {
    let fleet = Fleet::launch(url, "personal_keys.enabled = true", |_| Launch::default()).await;
    let launch = &fleet.replicas[0].launch;
    let checked = launch.run(&["check", "--connect"]).await.stdout;
    assert!(checked.contains("store: takes reads and writes"), "{checked}");
    let (editor, planner) = (fleet.sign_in("editor").await, fleet.sign_in("planner").await);
    fleet.sign_in("planner").await;
    fleet.sim.expire_tokens();
    assert_eq!(user_at(&editor[2], "/arcgis").await, "editor");
    planner[1].navigate("/_auth/").await.expect(200).says("planner");
    editor[1].copy().post("/_auth/logout", "").await.expect(200);
    assert_eq!(launch.run(&["sessions", "revoke", "--user", "planner"]).await.stdout, "Ended 2.\n");
    for browser in editor.iter().chain(&planner) {
        eventually("the sign-out", async || browser.get("/_auth/session").await.status == 401).await;
    }
}

#[tokio::test]
async fn a_managed_redis_without_role_is_a_store_and_its_replica_is_not() {
    for (restriction, login) in RESTRICTIONS {
        let master = RedisServer::start(restriction).await;
        check(open(at(&url_as(login, &master)), None)).await;
        let standby = RedisServer::start(&format!("{restriction}\nreplicaof 127.0.0.1 {}", master.port)).await;
        // It may first be loading.
        eventually(restriction, async || refusal(at(&url_as(login, &standby))).await.contains("is a replica")).await;
    }
    serves_a_fleet(&RedisServer::start(RESTRICTIONS[0].0).await.url()).await;
}

#[tokio::test]
async fn a_cluster_of_one_shard_is_a_store_with_the_least_privilege_and_the_same_keys() {
    let rule = format!("user arcgate on >secret {}", LEAST_PRIVILEGE.replace(" +role", ""));
    let Cluster(nodes) = Cluster::start(&["0 16383"], &rule).await;
    let url = url_as("arcgate:secret@", &nodes[0]);
    let store = open(at(&url), None);
    check(store.clone()).await;
    assert_eq!(store.epoch(), 0, "no refusal is taken for a failover");
    nodes[0].ask::<()>("FLUSHALL").await;

    serves_a_fleet(&url).await;
    let keys: Vec<String> = nodes[0].ask("KEYS *").await;
    assert!(keys.contains(&"arcgate:deletions".into()) && !keys.concat().contains('{'), "{keys:?}");
    assert!(refusal(at(&format!("{url}/3"))).await.contains("cluster mode"));
}

#[tokio::test]
async fn a_cluster_of_one_shard_is_reached_through_any_node_and_across_a_failover() {
    let Cluster(nodes) = Cluster::start(&["0 16383", ""], "").await;
    let stores = [0, 1].map(|number| open(at(&nodes[number].url()), None));
    assert!(stores[1].compare_and_set("a", None, Some((b"1", MAX_WAIT))).await.unwrap());
    assert!(stores[0].get("a").await.unwrap().is_some());

    eventually("the failover", async || {
        let _ = nodes[1].try_ask::<()>("CLUSTER FAILOVER").await;
        nodes[0].ask::<String>("INFO replication").await.contains("role:slave")
    })
    .await;
    for store in stores {
        assert_eq!(store.get("a").await.unwrap(), Some(b"1".into()));
        assert!(store.epoch() > 0);
    }
}

#[tokio::test]
async fn a_cluster_of_several_shards_is_refused_by_name_and_untouched() {
    let rule = format!("user arcgate on >secret {LEAST_PRIVILEGE}");
    let (even, uneven) = tokio::join!(
        Cluster::start(&["0 5000", "5001 11000", "11001 16383", ""], &rule),
        Cluster::start(&["0 16382", "16383 16383"], ""),
    );
    let restricted = even.0.iter().map(|node| url_as("arcgate:secret@", node));
    for url in even.0.iter().chain(&uneven.0).map(RedisServer::url).chain(restricted) {
        let refused = refusal(at(&url)).await;
        assert!(refused.contains("Redis Cluster with several shards"), "{url}: {refused}");
    }
    let (sim, launch) = (start_sim().await, Launch::default());
    let changes = format!("session = {{ store = '{}', sealing_keys = ['{KEY}'] }}", even.0[0].url());
    launch.write("arcgate.toml", settings(&sim, &changes));
    for command in [&["serve"][..], &["check", "--connect"], &["sessions", "list"]] {
        let output = launch.run(command).await;
        assert!(!output.succeeded && (output.stdout + &output.stderr).contains("several shards"), "{command:?}");
    }
    for node in even.0.iter().chain(&uneven.0) {
        assert_eq!(node.ask::<usize>("DBSIZE").await, 0);
    }
}

#[tokio::test]
async fn a_closed_connection_fails_no_call() {
    let redis = RedisServer::start("").await;
    let store = open(at(&redis.url()), None);
    for _ in 0..3 {
        store.get("any").await.unwrap();
        assert_eq!(redis.ask::<usize>("CLIENT KILL TYPE normal").await, 1);
    }
}

async fn refused_start(redis: &RedisServer, more: &str) -> String {
    let (sim, launch) = (start_sim().await, Launch::default());
    launch.write("arcgate.toml", settings(&sim, &format!("session.store = '{}'\n{more}", redis.url())));
    let output = launch.run(&["serve", "--config", "arcgate.toml"]).await;
    assert!(!output.succeeded);
    output.stderr
}

#[tokio::test]
async fn without_sealing_keys_the_start_is_refused() {
    let message = refused_start(&RedisServer::start("").await, "").await;
    assert!(message.contains("session.sealing_keys") && message.contains("arcgate keygen"), "{message}");
}

#[tokio::test]
async fn a_newer_format_is_refused_untouched() {
    let redis = RedisServer::start("").await;
    redis.ask::<()>("SET arcgate:format 2").await;
    let message = refused_start(&redis, &format!("session.sealing_keys = ['{KEY}']")).await;
    assert!(message.contains("newer arcgate"), "{message}");
    assert!(redis.ask::<String>("INFO persistence").await.contains("rdb_changes_since_last_save:1\r"));
}

#[tokio::test]
async fn a_wrong_password_stops_the_start_so_that_a_rollout_keeps_the_old_replicas() {
    let (redis, sim) = (RedisServer::start("requirepass right").await, start_sim().await);
    let changes = format!(
        "session = {{ store = '{}', store_password = 'hunter2', sealing_keys = ['{}'] }}",
        redis.url(),
        "A".repeat(43)
    );
    let output = Launch::default().write("arcgate.toml", settings(&sim, &changes)).run(&["serve"]).await;
    assert!(
        !output.succeeded && output.stderr.contains("session.store_password") && !output.stderr.contains("hunter2"),
        "{}",
        output.stderr
    );
}

#[tokio::test]
async fn a_redis_filled_by_the_first_release_serves_its_sessions() {
    use base64::prelude::*;
    let (redis, sim) = (RedisServer::start("").await, start_sim().await);
    let stored: serde_json::Value = serde_json::from_str(include_str!("../fixtures/format-1/redis.json")).unwrap();
    let mut connection = redis::Client::open(redis.url()).unwrap().get_connection().unwrap();
    for (key, value) in stored.as_object().unwrap() {
        let value = BASE64_STANDARD.decode(value.as_str().unwrap()).unwrap();
        redis::cmd("SET").arg(key).arg(value).exec(&mut connection).unwrap();
    }
    let key = include_str!("../fixtures/format-1/sealing.key").trim();
    let changes = format!("session = {{ store = '{}', sealing_keys = ['{key}'] }}", redis.url());
    let world = World::launch(sim, &changes, Launch::default()).await;
    let session = world.proxy.browser().get("/_auth/session").header("cookie", &format!("arcgate={}", "C".repeat(43)));
    session.await.expect(200).says("Grünflächen Editor");
}
