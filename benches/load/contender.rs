//! The proxies of a comparison: starting them, and measuring one round of one of them.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use futures_util::future::try_join_all;

use crate::{
    app, common,
    gate::{self, Setup},
    peers::{self, Terms},
    process::{self, Server},
    support::{Reply, Sim},
    upstream::{Load, TLS_REPORT, Upstream},
    wrk::{self, BROWSER_HEADERS, CONNECTIONS, Totals},
};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Kind {
    Arcgate,
    Nginx,
    Haproxy,
    /// arcgate with the request log on
    Logged,
    /// arcgate with 100 live sessions
    FewSessions,
    /// arcgate with as many as --sessions says
    ManySessions,
    /// arcgate with 10 routes
    FewRoutes,
    /// arcgate with 1,000 routes
    ManyRoutes,
}

impl Kind {
    pub fn is_peer(self) -> bool {
        matches!(self, Self::Nginx | Self::Haproxy)
    }

    pub fn is_variant(self) -> bool {
        self != Self::Arcgate && !self.is_peer()
    }

    /// The kinds whose best is the measure of this one.
    pub fn baselines(self) -> &'static [Self] {
        match self {
            Self::Arcgate | Self::Nginx | Self::Haproxy => &[Self::Nginx, Self::Haproxy],
            Self::Logged => &[Self::Arcgate],
            Self::ManySessions => &[Self::FewSessions],
            Self::ManyRoutes => &[Self::FewRoutes],
            Self::FewSessions | Self::FewRoutes => &[],
        }
    }
}

pub struct Contender {
    pub name: String,
    pub kind: Kind,
    /// Which of the binaries; None for a peer.
    pub build: Option<usize>,
    pub server: Server,
    pub cookie: String,
    sessions: usize,
    load_core: usize,
}

pub struct Round {
    pub totals: Totals,
    pub cpu: Duration,
    pub peak_mb: f64,
}

/// What the contenders share.
pub struct Arena {
    pub upstream: Upstream,
    pub binaries: Vec<PathBuf>,
    pub proxy_core: usize,
    pub load_core: usize,
    many_sessions: usize,
    /// Whether the proxies listen with TLS and HTTP/2, and serve the app's files.
    is_site: bool,
    sim: Sim,
}

/// Which sides of a proxy speak HTTP/2.
#[derive(Clone, Copy, PartialEq)]
pub enum Http2 {
    Neither,
    Upstream,
    Both,
}

/// The contenders' places in a round. Each starts one place further on, so that nobody always follows the same neighbour.
pub fn order(round: usize, places: usize) -> impl Iterator<Item = usize> {
    (0..places).map(move |turn| (round + turn) % places)
}

impl Arena {
    pub async fn new(binaries: Vec<PathBuf>, many_sessions: usize, http2: Http2) -> Result<Self> {
        let (load_core, proxy_core) = process::outer_cores()?;
        let sim = Sim::start(Default::default()).await?;
        sim.switch(|switches| switches.token_lifetime = Duration::from_hours(24));
        let (upstream, is_site) = (Upstream::start(load_core, http2 != Http2::Neither).await?, http2 == Http2::Both);
        if is_site {
            app::write(&upstream.app_folder, &format!("{}/arcgis", upstream.origin()))?;
        }
        Ok(Self { upstream, binaries, proxy_core, load_core, many_sessions, is_site, sim })
    }

    /// Also returns the cipher in use.
    pub async fn start(&self, kinds: &[Kind]) -> Result<(Vec<Contender>, String)> {
        // The peers copy a real arcgate's cookie, token and cipher.
        let model = self.arcgate(Kind::Arcgate, 0).await?;
        let token = self.sim.seen().into_iter().rev().find_map(|seen| seen.token).context("no token was used")?;
        let cipher = model.cipher().await?;
        let mut contenders = Vec::new();
        for &kind in kinds {
            let terms = Terms {
                upstream: &self.upstream,
                token: &token,
                cipher: &cipher,
                core: self.proxy_core,
                is_site: self.is_site,
            };
            let (name, server) = match kind {
                Kind::Nginx => ("nginx".into(), peers::nginx(terms).await?),
                Kind::Haproxy => ("HAProxy".into(), peers::haproxy(terms).await?),
                _ => {
                    for build in 0..self.binaries.len() {
                        contenders.push(self.arcgate(kind, build).await?);
                    }
                    continue;
                }
            };
            let cookie = model.cookie.clone();
            let peer = Contender { name, kind, build: None, server, cookie, sessions: 0, load_core: self.load_core };
            ensure!(peer.cipher().await? == cipher, "{} does not use {cipher}", peer.name);
            contenders.push(peer);
        }
        Ok((contenders, cipher))
    }

    async fn arcgate(&self, kind: Kind, build: usize) -> Result<Contender> {
        let (sessions, routes) = match kind {
            Kind::FewSessions => (100, 1),
            Kind::ManySessions => (self.many_sessions, 1),
            Kind::FewRoutes => (0, 10),
            Kind::ManyRoutes => (0, 1000),
            _ => (0, 1),
        };
        let mut name = if self.binaries.len() > 1 { format!("arcgate #{}", build + 1) } else { "arcgate".into() };
        match kind {
            Kind::Logged => name += ", log on",
            _ if sessions > 0 => name += &format!(", {sessions} sessions"),
            _ if routes > 1 => name += &format!(", {routes} routes"),
            _ => {}
        }
        if sessions > 0 {
            eprintln!("seeding {name}");
        }
        let origin = self.upstream.origin();
        let mut settings = format!(
            "workers = 1\nlog.requests = {}\noutbound.ca_file = {:?}\nroutes.gis.upstream = '{origin}/arcgis'\n{}",
            kind == Kind::Logged,
            self.upstream.certificates.ca_file,
            common::other_routes(routes - 1, &origin)
        );
        if self.is_site {
            settings += &format!("frontend.dir = {:?}\n", self.upstream.app_folder);
        }
        let identity_file = self.is_site.then(|| self.upstream.certificates.identity_file.clone());
        let setup = Setup { settings, identity_file, core: Some(self.proxy_core), seeded_sessions: sessions };
        let server = gate::start(&self.binaries[build], &self.sim, setup).await?;
        let cookie = gate::browser(&server).signed_in("editor").await.cookies();
        Ok(Contender { name, kind, build: Some(build), server, cookie, sessions, load_core: self.load_core })
    }
}

impl Contender {
    pub async fn get(&self, target: &str) -> Result<Reply> {
        let request = gate::browser(&self.server).get(target).header("cookie", &self.cookie);
        let request = BROWSER_HEADERS.into_iter().fold(request, |request, (name, value)| request.header(name, value));
        let reply = request.try_send().await?;
        ensure!(reply.status == 200, "{} answered {}: {:.300}", self.name, reply.status, reply.text());
        Ok(reply)
    }

    async fn cipher(&self) -> Result<String> {
        Ok(self.get(TLS_REPORT).await?.json()[1].as_str().context("no cipher")?.into())
    }

    /// Checks one reply byte for byte, and returns its length on the wire.
    async fn check_reply(&self, load: Load, body: &[u8]) -> Result<u64> {
        let reply = self.get(&load.target()).await?;
        ensure!(reply.body == body, "{} changed the {}", self.name, load.title());
        let lines = reply.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
        Ok(("HTTP/1.1 200 OK\r\n\r\n".len() + lines.sum::<usize>() + body.len()) as u64)
    }

    pub fn wrk(&self, load: Load, seconds: u64) -> wrk::Run<'_> {
        let (url, cookie) = (self.server.url() + &load.target(), &self.cookie);
        wrk::Run { url, cookie, core: self.load_core, seconds, rate: None, sessions: self.sessions, first_session: 0 }
    }

    /// Fills the pool of upstream connections, however long the handshakes take, and then the caches.
    pub async fn warm_up(&self, load: Load, body: &[u8], is_brief: bool) -> Result<()> {
        try_join_all((0..CONNECTIONS).map(|_| self.check_reply(load, body))).await?;
        if !is_brief {
            self.round(load, body, self.wrk(load, 1)).await?;
        }
        Ok(())
    }

    /// Brings every seeded session into the cache.
    pub async fn touch_sessions(&self) -> Result<()> {
        let (mut first_session, body) = (0, Load::Small.body());
        while first_session < self.sessions as u64 {
            let run = wrk::Run { first_session, ..self.wrk(Load::Small, 2) };
            let totals = self.round(Load::Small, &body, run).await?.totals;
            // Those that were under way at the end are used again.
            first_session += totals.requests.saturating_sub(CONNECTIONS).max(CONNECTIONS);
        }
        Ok(())
    }

    pub async fn round(&self, load: Load, body: &[u8], run: wrk::Run<'_>) -> Result<Round> {
        let length_before = self.check_reply(load, body).await?;
        self.server.reset_peak()?;
        let (totals, cpu) = self.server.cpu_during(run.go()).await?;
        ensure!(totals.requests > 0, "{} answered nothing in a whole round", self.name);
        let length_after = self.check_reply(load, body).await?;
        totals.check(length_before, length_after).with_context(|| format!("{}, {}", self.name, load.title()))?;
        Ok(Round { totals, cpu, peak_mb: self.server.peak_mb()? })
    }
}
