//! The store that replicas share: one Redis server, the master that Sentinel names, or a cluster of one shard.

mod node;
mod redis_url;

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Context;
use async_trait::async_trait;
use base64::prelude::*;
use futures_util::future::try_join_all;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue, IntoConnectionInfo,
    RedisConnectionInfo, RedisError, RedisResult, TlsCertificates, aio::MultiplexedConnection, cmd,
};
use secrecy::ExposeSecret;
use tokio::time::{Instant, timeout};

use self::{
    node::Node,
    redis_url::{HostPort, RedisUrl},
};
use super::{DELETIONS_KEPT, Expiring, PAGE, Page, Store, StoreError, unavailable};
use crate::{
    clock,
    config::{self, Outbound, Secret},
    errors::ConnectionFault,
    http::client::{connect::trusted_roots, dns::Resolver},
    system::lock,
};

const NAMESPACE: &str = "arcgate:";
const DELETIONS: &str = "arcgate:deletions";
const FORMAT_KEY: &str = "arcgate:format";
const FORMAT: u32 = 1;
/// For a connection or an answer. Short, because a request may be waiting.
const TIMEOUT: Duration = Duration::from_secs(1);
/// Enough to give up on one Sentinel and hear the next.
const SENTINEL_TIMEOUT: Duration = Duration::from_millis(1250);
/// Asking silent Sentinels at every poll would hold up the news of sign-outs.
const SENTINEL_BACKOFF: Duration = Duration::from_secs(5);

/// No value is empty, so an empty argument means none.
const COMPARE_AND_SET: &str = "
    if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
    if ARGV[2] == '' then redis.call('DEL', KEYS[1]) else redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) end
    return 1";
/// Lists a deletion, and makes it if the key is given.
const DELETE: &str = "
    local now = tonumber(redis.call('TIME')[1])
    if KEYS[2] then redis.call('DEL', KEYS[2]) end
    redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - ARGV[2] - 1)
    redis.call('ZADD', KEYS[1], now, ARGV[1])
    redis.call('EXPIRE', KEYS[1], ARGV[2] + 1)
    return 1";

pub struct Redis {
    settings: config::RedisSettings,
    /// PEM, where `outbound.ca_file` adds to the system's roots.
    roots: Option<Vec<u8>>,
    link: Mutex<Option<Arc<Link>>>,
    /// Counts failures and changes of master.
    epoch: AtomicU64,
    /// Lets one caller connect, and holds the last failure for those who waited meanwhile.
    connecting: tokio::sync::Mutex<Option<(Instant, StoreError)>>,
    sentinel: tokio::sync::Mutex<Sentinels>,
}

struct Link {
    connection: MultiplexedConnection,
    server: HostPort,
    /// From when on Sentinel may be asked whether this is still the master; None without Sentinel.
    ask_from: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Sentinels {
    connection: Option<MultiplexedConnection>,
    /// The number of the Sentinel to try next.
    next: usize,
}

/// A master that is full, cannot save, or lacks the replicas that it insists on. It still reads.
fn refuses_only_writes(error: &RedisError) -> bool {
    matches!(error.code(), Some("OOM" | "MISCONF" | "NOREPLICAS"))
}

fn not_connected(cause: String, error: &RedisError) -> StoreError {
    match ConnectionFault::in_certificate(error) {
        Some(fault) => StoreError::Certificate(cause, fault),
        None => StoreError::Unavailable(cause),
    }
}

/// A cluster refuses a command whose keys lie in different slots, even if one node serves them all.
fn spans_slots(error: &RedisError) -> bool {
    error.code() == Some("CROSSSLOT")
}

impl Redis {
    pub fn check_address(settings: &config::RedisSettings) -> anyhow::Result<()> {
        RedisUrl::parse(&settings.url).map(drop).context(
            "must be like redis://[user:password@]host:6379[/0], \
             or redis+sentinel://host:26379,host:26379/mymaster[/0]; rediss for TLS",
        )
    }

    pub fn new(settings: &config::RedisSettings, outbound: &Outbound) -> anyhow::Result<Self> {
        Self::check_address(settings)?;
        let pem = |der: &[u8]| {
            format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", BASE64_STANDARD.encode(der))
        };
        let roots = outbound.ca_file.as_ref().map(|_| trusted_roots(outbound)).transpose()?;
        let roots = roots.map(|roots| roots.iter().flat_map(|root| pem(root).into_bytes()).collect());
        Ok(Self {
            settings: settings.clone(),
            roots,
            link: Mutex::default(),
            epoch: 0.into(),
            connecting: Default::default(),
            sentinel: Default::default(),
        })
    }

    /// Read anew for each connection, as its file may have changed.
    fn address(&self) -> Result<RedisUrl, StoreError> {
        RedisUrl::parse(&self.settings.url).ok_or_else(|| unavailable("session.store is no longer a Redis address"))
    }

    async fn dial(
        &self,
        (host, port): HostPort,
        tls: bool,
        login: RedisConnectionInfo,
    ) -> RedisResult<MultiplexedConnection> {
        let address = if tls {
            ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None }
        } else {
            ConnectionAddr::Tcp(host, port)
        };
        let info: ConnectionInfo = address.into_connection_info()?.set_redis_settings(login.set_skip_set_lib_name());
        let info = info.set_tcp_settings(redis::io::tcp::TcpSettings::default().set_nodelay(true));
        let client = match self.roots.clone().filter(|_| tls) {
            Some(roots) => Client::build_with_tls(info, TlsCertificates { client_tls: None, root_cert: Some(roots) })?,
            None => Client::open(info)?,
        };
        let timeouts =
            AsyncConnectionConfig::new().set_connection_timeout(Some(TIMEOUT)).set_response_timeout(Some(TIMEOUT));
        client.get_multiplexed_async_connection_with_config(&timeouts.set_dns_resolver(Resolver)).await
    }

    /// The crate's own Sentinel client would also question the master, and so wait for a frozen one.
    async fn master(&self, address: &RedisUrl, name: &str) -> Result<HostPort, StoreError> {
        let sentinels = &mut *self.sentinel.lock().await;
        let mut failure = unavailable("no Sentinel is named");
        for _ in 0..=address.servers.len() {
            let asked = async {
                let mut connection = match sentinels.connection.take() {
                    Some(connection) => connection,
                    None => {
                        let mut login = RedisConnectionInfo::default();
                        if let Some(password) = &self.settings.sentinel_password {
                            login = login.set_password(password.current().expose_secret());
                        }
                        self.dial(address.servers[sentinels.next % address.servers.len()].clone(), address.tls, login)
                            .await?
                    }
                };
                let master: Option<HostPort> =
                    cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(name).query_async(&mut connection).await?;
                RedisResult::Ok(master.map(|master| (master, connection)))
            };
            match asked.await {
                Ok(Some((master, connection))) => {
                    sentinels.connection = Some(connection);
                    return Ok(master);
                }
                Ok(None) => failure = unavailable(format!("Sentinel knows no master named {name}")),
                Err(error) => failure = not_connected(format!("Sentinel: {error}"), &error),
            }
            sentinels.next += 1;
        }
        Err(failure)
    }

    async fn connect(&self) -> Result<Link, StoreError> {
        let address = self.address()?;
        let Some(name) = &address.master else { return self.connect_to(address.servers[0].clone(), &address).await };
        let link = self.connect_to(self.master(&address, name).await?, &address).await;
        if link.is_err() {
            // This Sentinel may be cut off from the others, and have missed a failover.
            let sentinels = &mut *self.sentinel.lock().await;
            sentinels.connection = None;
            sentinels.next += 1;
        }
        link
    }

    async fn connect_to(&self, mut server: HostPort, address: &RedisUrl) -> Result<Link, StoreError> {
        let mut login = RedisConnectionInfo::default().set_db(address.database);
        if let Some(username) = &address.username {
            login = login.set_username(username);
        }
        if let Some(password) =
            self.settings.password.as_ref().map(Secret::current).as_deref().or(address.password.as_ref())
        {
            login = login.set_password(password.expose_secret());
        }
        // Only a master will do, because a Redis replica may lack a session that exists.
        let is_replica = || unavailable("this Redis is a replica, not the master");
        let mut may_follow = true;
        let mut connection = loop {
            let connection = self
                .dial(server.clone(), address.tls, login.clone())
                .await
                .map_err(|error| not_connected(error.to_string(), &error))?;
            match node::examine(&connection, NAMESPACE).await? {
                Node::Master => break connection,
                // A cluster's one name may lead to any of its nodes.
                Node::Replica(Some((host, port))) if std::mem::take(&mut may_follow) => {
                    server = (if host.is_empty() { server.0 } else { host }, port);
                }
                Node::Replica(_) => return Err(is_replica()),
            }
        };
        match cmd("SET").arg(FORMAT_KEY).arg(FORMAT).arg("NX").exec_async(&mut connection).await {
            Err(error) if error.code() == Some("READONLY") => return Err(is_replica()),
            Err(error) if !refuses_only_writes(&error) => return Err(unavailable(error)),
            _ => {}
        }
        match cmd("GET").arg(FORMAT_KEY).query_async(&mut connection).await.map_err(unavailable)? {
            Some(format) if format > FORMAT => Err(StoreError::Newer(format)),
            _ => Ok(Link { connection, server, ask_from: Mutex::new(address.master.as_ref().map(|_| Instant::now())) }),
        }
    }

    async fn link(&self) -> Result<Arc<Link>, StoreError> {
        let established = || lock(&self.link).clone();
        if let Some(link) = established() {
            return Ok(link);
        }
        let asked_at = Instant::now();
        let mut failure =
            timeout(5 * TIMEOUT, self.connecting.lock()).await.map_err(|_| unavailable("still connecting"))?;
        match (established(), &*failure) {
            (Some(link), _) => return Ok(link),
            (None, Some((failed_at, error))) if *failed_at >= asked_at => return Err(error.clone()),
            _ => {}
        }
        let link = self.connect().await.inspect_err(|error| *failure = Some((Instant::now(), error.clone())))?;
        Ok(lock(&self.link).insert(Arc::new(link)).clone())
    }

    /// Only if `link` is still the current one, because a late failure of an old link says nothing of the new.
    fn discard_link(&self, link: &Arc<Link>) {
        if lock(&self.link).take_if(|current| Arc::ptr_eq(current, link)).is_some() {
            self.epoch.fetch_add(1, Relaxed);
        }
    }

    /// A replaced master goes on taking writes until Sentinel reaches it, so we keep asking who is
    /// master. With Sentinel away, the known one stays.
    async fn follow_master(&self) {
        let link = lock(&self.link).clone();
        let link = link.filter(|link| lock(&link.ask_from).is_some_and(|from| from <= Instant::now()));
        let (Some(link), Ok(address)) = (link, self.address()) else { return };
        let name = address.master.as_deref().unwrap_or_default();
        match timeout(SENTINEL_TIMEOUT, self.master(&address, name)).await {
            Ok(Ok(master)) if master != link.server => {
                tracing::info!(host = master.0, port = master.1, "Sentinel names a new master");
                self.discard_link(&link);
            }
            Ok(Ok(_)) => {}
            _ => *lock(&link.ask_from) = Some(Instant::now() + SENTINEL_BACKOFF),
        }
    }

    async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, StoreError> {
        self.run_with_retry(command).await?.map_err(unavailable)
    }

    /// Redis closes connections at a restart or a failover, and we learn of it only by using one. So
    /// that is worth a second try, in which a write that had worked merely looks as if it had lost.
    /// In a cluster, a replaced master says instead that the key has moved.
    async fn run_with_retry<T: FromRedisValue>(&self, command: &Cmd) -> Result<RedisResult<T>, StoreError> {
        match self.run_once(command).await? {
            Err(error) if error.is_connection_dropped() && !error.is_timeout() || error.redirect_node().is_some() => {
                self.run_once(command).await
            }
            answer => Ok(answer),
        }
    }

    async fn get_all(&self, keys: &[String]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        match self.run_with_retry(cmd("MGET").arg(keys)).await? {
            Err(error) if spans_slots(&error) => {
                try_join_all(keys.iter().map(async |key| self.run(cmd("GET").arg(key)).await)).await
            }
            values => values.map_err(unavailable),
        }
    }

    async fn run_once<T: FromRedisValue>(&self, command: &Cmd) -> Result<RedisResult<T>, StoreError> {
        let link = self.link().await?;
        let answer = command.query_async(&mut link.connection.clone()).await;
        match &answer {
            // Other replicas' writes fail too, so the store may lack changes, as after a failover.
            Err(error) if refuses_only_writes(error) => drop(self.epoch.fetch_add(1, Relaxed)),
            Err(error) if spans_slots(error) => {}
            // A new connection is the remedy whether the server timed out, is loading or has become a replica.
            Err(_) => self.discard_link(&link),
            Ok(_) => {}
        }
        Ok(answer)
    }
}

fn namespaced(key: &str) -> String {
    [NAMESPACE, key].concat()
}

#[async_trait]
impl Store for Redis {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        self.run(cmd("GET").arg(namespaced(key))).await
    }

    async fn compare_and_set(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        new: Option<Expiring<'_>>,
    ) -> Result<bool, StoreError> {
        let (value, lifetime) = new.unwrap_or_default();
        self.run(
            cmd("EVAL")
                .arg(COMPARE_AND_SET)
                .arg(1)
                .arg(namespaced(key))
                .arg(expected.unwrap_or_default())
                .arg(value)
                .arg(clock::millis(lifetime).max(1)),
        )
        .await
    }

    async fn delete(&self, key: &str) -> Result<(), StoreError> {
        let (name, kept) = (namespaced(key), DELETIONS_KEPT.as_secs());
        match self.run_with_retry(cmd("EVAL").arg(DELETE).arg(2).arg(DELETIONS).arg(&name).arg(key).arg(kept)).await? {
            Err(error) if spans_slots(&error) => {
                // The key is listed first, because a replica may write back a record that is gone and not listed.
                self.run::<()>(cmd("EVAL").arg(DELETE).arg(1).arg(DELETIONS).arg(key).arg(kept)).await?;
                self.run(cmd("DEL").arg(&name)).await
            }
            deleted => deleted.map_err(unavailable),
        }
    }

    /// As the one call that comes regularly, it also keeps up with Sentinel.
    async fn recently_deleted(&self) -> Result<Vec<String>, StoreError> {
        self.follow_master().await;
        self.run(cmd("ZRANGE").arg(DELETIONS).arg(0).arg(-1)).await
    }

    async fn page(&self, prefix: &str, from: Option<String>) -> Result<Page, StoreError> {
        let pattern = format!("{NAMESPACE}{prefix}*");
        let (cursor, keys): (String, Vec<String>) = self
            .run(cmd("SCAN").arg(from.as_deref().unwrap_or("0")).arg("MATCH").arg(pattern).arg("COUNT").arg(PAGE))
            .await?;
        let values = self.get_all(&keys).await?;
        let entries =
            keys.iter().zip(values).filter_map(|(key, value)| Some((key.strip_prefix(NAMESPACE)?.into(), value?)));
        Ok(Page { entries: entries.collect(), next: Some(cursor).filter(|cursor| cursor != "0") })
    }

    /// Redis expires keys by itself.
    async fn sweep(&self) -> Result<(), StoreError> {
        Ok(())
    }

    fn epoch(&self) -> u64 {
        self.epoch.load(Relaxed)
    }
}
