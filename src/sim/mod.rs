//! A simulated ArcGIS: a portal, four servers and a frontend application.
//!
//! It shares no code with the proxy, so that it can prove the proxy wrong. Tests change its
//! behaviour with [`Switches`], and read what it saw from [`Counts`] and [`Seen`].
//!
//! | address | takes |
//! |---|---|
//! | [`Sim::portal_url`] | sign-ins, and the tokens that it issued |
//! | [`Sim::server_url`], [`Sim::hosted_url`] | the portal's token, or one exchanged for that server |
//! | [`Sim::federated_url`] | only a token exchanged for it |
//! | [`Sim::standalone_url`] | only a token from its own `/tokens/generateToken` |
//! | [`Sim::app_url`] | anything: it serves the demo page and the control API |
//!
//! Every server has the same services, over the same data, under `/rest/services`:
//!
//! | service | what it is for |
//! |---|---|
//! | `Parks/FeatureServer/0` | query, edits and attachments |
//! | `Trees/FeatureServer/0` | paging through [`Options::features`] rows |
//! | `Public/FeatureServer/0` | the parks without a token; a bad token is still rejected |
//! | `Reports/FeatureServer/0` | editor tracking: `editor` owns reports 1 and 3, `planner` 2 and 4, and only owners edit |
//! | `Town/MapServer` | a dynamic map of reports, parks and trees: `export`, `legend`, `identify`, `find`, `<n>/query` |
//! | `Geometry/GeometryServer` | `project`, `simplify`, and `buffer` for points |
//! | `Places/GeocodeServer` | finds the parks by name: `suggest`, `findAddressCandidates`, `reverseGeocode` |
//! | `Basemap/MapServer` | tiles and `export`; WMS at `/services/Basemap/MapServer/WMSServer` |
//! | `Streets/VectorTileServer` | a style, `resources/styles/root.json`, that echoes the token |
//! | `Print/GPServer/Export Web Map Task` | `execute` and `submitJob`, to PNG or PDF; see [`Sim::printed_layers`] |
//! | `Vehicles/StreamServer` | a WebSocket at `/ws/services/Vehicles/StreamServer/subscribe` |
//! | `Echo/FeatureServer/0/<operation>` | answers `{user, method, query, length, sha256}` |
//! | `Broken/FeatureServer` | rejects every token |
//!
//! Everyone's password is [`PASSWORD`]. `editor` (in [`EDITORS_GROUP`]), `planner` and any
//! `load<N>` may edit; `viewer` may not; `outsider` belongs to [`OTHER_ORG_ID`] and may not.
//!
//! The control API offers the same controls to programs in other languages:
//!
//! | request | does |
//! |---|---|
//! | `POST /_sim/expire[?only=server\|refresh]` | expires tokens |
//! | `POST /_sim/switches` | sets the switches that a JSON object names |
//! | `POST /_sim/redirect?uri=…` | registers a redirect URI |
//! | `POST /_sim/token?user=…` | answers `{"token"}` |
//! | `POST /_sim/disable?user=…` | disables an account |
//! | `GET /_sim/counts`, `seen`, `writes`, `printed` | what happened so far |
//!
//! A request with `X-Forwarded-User` came through the proxy, and gets only `counts` and `expire`.

mod accounts;
mod app;
mod call;
mod constants;
mod data;
mod encoding;
mod gate;
mod generate_token;
mod listener;
mod portal;
mod recorder;
mod rejection;
mod reply;
mod server;
mod state;
mod switches;
#[cfg(test)]
mod tests;
mod urls;
mod util;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

pub use constants::*;
pub use gate::Gate;
pub use recorder::{Counts, PrintedLayer, Seen};
pub use reply::Stub;
pub use switches::{Encoding, Fault, Info, Rejection, Switches};

use listener::Listener;
use state::State;
use urls::{Origins, Server};

/// What is fixed when the simulator starts.
#[derive(Clone, Debug)]
pub struct Options {
    /// Where the portal listens. The other two listeners take free ports on the same address.
    pub listen: SocketAddr,
    /// Serves the portal and all servers, but not the frontend application, over TLS. Its ALPN may offer HTTP/2.
    pub tls: Option<Arc<rustls::ServerConfig>>,
    /// Rows in the `Trees` layer.
    pub features: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 0).into(), tls: None, features: 2500 }
    }
}

/// A running simulator. Dropping it closes its listeners and connections.
pub struct Sim {
    state: Arc<State>,
}

impl Sim {
    /// Binds the listeners and serves them on the current runtime.
    pub async fn start(options: Options) -> io::Result<Self> {
        let any_port = SocketAddr::new(options.listen.ip(), 0);
        let main = Listener::bind(options.listen, options.tls.clone())?;
        let second = Listener::bind(any_port, options.tls)?;
        let app = Listener::bind(any_port, None)?;
        let origins = Origins { main: main.origin()?, second: second.origin()?, app: app.origin()? };
        let state = Arc::new(State::new(origins, options.features)?);
        tokio::spawn(main.serve(listener::Host::Main, state.clone()));
        tokio::spawn(second.serve(listener::Host::Second, state.clone()));
        tokio::spawn(app.serve(listener::Host::App, state.clone()));
        Ok(Self { state })
    }

    /// Scheme, address and port of the portal and of three of the servers.
    pub fn origin(&self) -> String {
        self.state.origins.main.clone()
    }

    /// The portal, without `/sharing/rest`.
    pub fn portal_url(&self) -> String {
        self.state.origins.portal_url()
    }

    /// A server that takes the portal's token as it is, as hosted services do.
    pub fn server_url(&self) -> String {
        self.state.origins.url_of(Server::Hosted)
    }

    /// The same kind of server as [`Self::server_url`], on another port.
    pub fn hosted_url(&self) -> String {
        self.state.origins.url_of(Server::SecondHosted)
    }

    /// A server that takes only a token exchanged for it.
    pub fn federated_url(&self) -> String {
        self.state.origins.url_of(Server::Federated)
    }

    /// A server with no portal.
    pub fn standalone_url(&self) -> String {
        self.state.origins.url_of(Server::Standalone)
    }

    /// The frontend application and the control API.
    pub fn app_url(&self) -> String {
        self.state.origins.app.clone()
    }

    /// Lets the application redirect to exactly this URI.
    pub fn register_redirect(&self, uri: impl Into<String>) {
        self.state.accounts().redirects.insert(uri.into());
    }

    /// Changes the behaviour from now on.
    pub fn switch(&self, change: impl FnOnce(&mut Switches)) {
        change(&mut self.state.switches());
    }

    /// Answers `path`, below any server's `/rest/services/`, with `stub` once the token is good.
    pub fn stub(&self, path: &str, stub: Stub) {
        let path = path.trim_matches('/').to_lowercase();
        self.state.stubs().insert(path, stub);
    }

    /// Expires every access, app, password and server token issued so far.
    pub fn expire_tokens(&self) {
        self.state.accounts().expire_tokens();
    }

    /// Expires only the tokens that came from an exchange.
    pub fn expire_server_tokens(&self) {
        self.state.accounts().expire_server_tokens();
    }

    /// Expires every refresh token issued so far. Access tokens live on.
    pub fn expire_refresh_tokens(&self) {
        self.state.accounts().expire_refresh_tokens();
    }

    /// How many refresh tokens have been neither revoked nor replaced.
    pub fn refresh_tokens(&self) -> usize {
        self.state.accounts().refresh_tokens.len()
    }

    /// Whether that access token still works.
    pub fn is_alive(&self, token: &str) -> bool {
        self.state.accounts().find(token).is_some()
    }

    /// Ends the user's tokens and refresh tokens, and refuses further sign-ins.
    pub fn disable_user(&self, name: &str) {
        self.state.accounts().disable(name);
    }

    /// Takes the user out of every group.
    pub fn remove_from_groups(&self, name: &str) {
        self.state.accounts().account(name).left_groups = true;
    }

    /// A portal token for `user`, good for a day or until [`Self::expire_tokens`]. Not counted.
    pub fn issue_token(&self, user: &str) -> String {
        self.state.accounts().issue_direct(user)
    }

    /// Until the gate is dropped, token calls are counted, but neither checked nor answered.
    pub fn hold_token_calls(&self) -> Gate {
        self.state.token_barrier.hold()
    }

    /// Until the gate is dropped, service calls are counted, but neither checked nor answered.
    pub fn hold_service_calls(&self) -> Gate {
        self.state.service_barrier.hold()
    }

    /// The counts so far.
    pub fn counts(&self) -> Counts {
        self.state.recorder.counts()
    }

    /// Returns once the counts satisfy `condition`.
    ///
    /// # Panics
    /// After a minute, so that a test fails with the counts instead of hanging.
    pub async fn wait_for(&self, condition: impl FnMut(&Counts) -> bool) {
        let reached = self.state.recorder.wait_for(condition);
        let outcome = tokio::time::timeout(Duration::from_secs(60), reached).await;
        assert!(outcome.is_ok(), "waited in vain: {:?}", self.counts());
    }

    /// The latest requests to any listener, oldest first, without those to the control API.
    pub fn seen(&self) -> Vec<Seen> {
        self.state.recorder.seen()
    }

    /// The `id` query parameter of every applied write that had one, in order.
    pub fn applied_writes(&self) -> Vec<String> {
        self.state.recorder.write_ids().clone()
    }

    /// Every layer that the print service was asked to draw, in order.
    pub fn printed_layers(&self) -> Vec<PrintedLayer> {
        self.state.recorder.printed_layers().clone()
    }
}

impl Drop for Sim {
    fn drop(&mut self) {
        self.state.stop.cancel();
    }
}
