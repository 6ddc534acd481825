//! Drives the real binary over real sockets, before the simulator or a scripted server.

// Several suites share this, and none uses all of it.
#![allow(dead_code, unused_imports)]

mod ageing;
mod browser;
mod certificates;
mod http2;
mod http2_mock;
mod mock;
mod process;

use std::{
    net::TcpListener,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

pub use arcgate::internals::sim::{self, Sim};

pub use self::{
    ageing::{DAY_MILLIS, LONG_SESSIONS, age_session, age_token, days_left},
    browser::{Browser, Reply, post_head, raw},
    certificates::{Authority, COMMON_AUTHORITY},
    http2::{connect_h2, h2_client, h2_client_with_window, h2_get, secure_listener},
    http2_mock::{Http2Mock, frames},
    mock::{Mock, Received, http_reply},
    process::{Launch, Output, Proxy, run, send_signal},
};

/// Only ends a test that would otherwise hang.
pub const MAX_WAIT: Duration = Duration::from_secs(60);

pub const PARKS: &str = "/arcgis/rest/services/Parks/FeatureServer/0";
pub const ECHO: &str = "/arcgis/rest/services/Echo/FeatureServer/0";
pub const TILE: &str = "/arcgis/rest/services/Basemap/MapServer/tile/0/0/0";
pub const COUNT_PARKS: &str =
    "/arcgis/rest/services/Parks/FeatureServer/0/query?where=1%3D1&returnCountOnly=true&f=json";

const BASE_SETTINGS: &str = r#"
    listen = "127.0.0.1:0"
    workers = 2
    portal = { url = "{portal}", client_id = "{client_id}", client_secret = "{client_secret}" }
    routes.gis = { path = "/arcgis", upstream = "{server}", federated = false }
"#;

/// Settings for one route to the simulator, with `changes` laid over them. A value of `"-"` removes
/// its key, and names in braces stand for the simulator's addresses and constants.
pub fn settings(sim: &Sim, changes: &str) -> String {
    fn overlay(base: &mut toml::Table, changes: toml::Table) {
        for (key, value) in changes {
            match (base.get_mut(&key), value) {
                (Some(toml::Value::Table(inner)), toml::Value::Table(changes)) => overlay(inner, changes),
                (_, value) if value.as_str() == Some("-") => drop(base.remove(&key)),
                (_, value) => drop(base.insert(key, value)),
            }
        }
    }
    let mut all: toml::Table = BASE_SETTINGS.parse().unwrap();
    overlay(&mut all, changes.parse().unwrap());
    fill_in(sim, &all.to_string())
}

pub fn fill_in(sim: &Sim, text: &str) -> String {
    let names = [
        ("{origin}", sim.origin()),
        ("{portal}", sim.portal_url()),
        ("{server}", sim.server_url()),
        ("{hosted}", sim.hosted_url()),
        ("{federated}", sim.federated_url()),
        ("{standalone}", sim.standalone_url()),
        ("{app}", sim.app_url()),
        ("{client_id}", sim::CLIENT_ID.into()),
        ("{client_secret}", sim::CLIENT_SECRET.into()),
        ("{api_key}", sim::API_KEY.into()),
        ("{password}", sim::PASSWORD.into()),
        ("{org}", sim::ORG_ID.into()),
        ("{editors}", sim::EDITORS_GROUP.into()),
    ];
    names.iter().fold(text.into(), |text, (name, value)| text.replace(name, value))
}

/// `TEST_UPSTREAM=http2` runs a suite against a simulator that speaks TLS and HTTP/2.
pub fn upstream_speaks_http2() -> bool {
    std::env::var("TEST_UPSTREAM")
        .is_ok_and(|protocol| protocol == "http2" || panic!("TEST_UPSTREAM may only be http2"))
}

pub async fn start_sim() -> Sim {
    if upstream_speaks_http2() { start_http2_sim().await } else { Sim::start(Default::default()).await.unwrap() }
}

pub async fn start_http2_sim() -> Sim {
    let tls = Some(COMMON_AUTHORITY.server_config_with_http2());
    Sim::start(sim::Options { tls, ..Default::default() }).await.unwrap()
}

/// A simulator and a proxy before it.
pub struct World {
    pub sim: Sim,
    pub proxy: Proxy,
}

impl World {
    pub async fn start(changes: &str) -> Self {
        Self::launch(start_sim().await, changes, Launch::default()).await
    }

    pub async fn launch(sim: Sim, changes: &str, launch: Launch) -> Self {
        launch.write("arcgate.toml", settings(&sim, changes));
        let proxy = launch.start().await;
        sim.register_redirect(format!("{}/_auth/callback", proxy.public_url));
        Self { sim, proxy }
    }

    /// With route `gis` leading to `mock` instead of the simulator's server.
    pub async fn before(mock: &Mock, changes: &str) -> Self {
        Self::start(&format!("routes.gis.upstream = \"{}/arcgis\"\n{changes}", mock.origin)).await
    }

    pub async fn with_prelude(prelude: &str, changes: &str) -> Self {
        let launch = Launch { prelude: Some(prelude.into()), ..Launch::default() };
        Self::launch(start_sim().await, changes, launch).await
    }

    /// Replaces the settings, sends SIGHUP and waits for its outcome.
    pub async fn reload(&self, changes: &str) {
        self.proxy.launch.write("arcgate.toml", settings(&self.sim, changes));
        self.proxy.reload().await;
    }

    pub async fn sign_in(&self, user: &str) -> Browser {
        self.proxy.browser().signed_in(user).await
    }
}

/// Polls for a state that announces itself in no other way.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let polling = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(MAX_WAIT, polling).await.unwrap_or_else(|_| panic!("never happened: {what}"));
}

/// For a promise about time. A stalled machine can spoil one try, but only a fault spoils them all.
pub async fn within_three_tries(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    assert!(holds().await || holds().await || holds().await, "failed three times: {what}");
}

/// Below the range that the system hands out, so that it is still free when its server restarts.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let next = || (12_000 + (std::process::id() % 100 * 200 + TAKEN.fetch_add(1, Relaxed)) % 20_000) as u16;
    std::iter::repeat_with(next).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

pub fn encode(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

pub fn sha256(bytes: &[u8]) -> String {
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes);
    digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}
