//! Three arcgate processes that share a store and a simulator.

use crate::support::*;

/// Nothing is sent there: a browser turns it into its replica's address.
pub const PUBLIC_URL: &str = "http://localhost:1";
pub const KEY: &str = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA";

/// Below any route, tells whose token came.
pub const WHO: &str = "/rest/services/Echo/FeatureServer/0/query";

const SETTINGS: &str = r#"
    monitoring.listen = "127.0.0.1:0"
    log.requests = false
    routes.federated = { path = "/federated", upstream = "{federated}", federated = true }
    routes.app = { path = "/app", upstream = "{server}", credential = "app", federated = false }
    routes.password = { path = "/password", upstream = "{standalone}", credential = "password" }
    credentials.app = { kind = "app", client_id = "{client_id}", client_secret = "{client_secret}" }
    credentials.password = { kind = "password", username = "planner", password = "{password}" }
"#;

pub struct Fleet {
    pub sim: Sim,
    pub replicas: Vec<Proxy>,
}

impl Fleet {
    pub async fn start(store: &str) -> Self {
        Self::launch(store, "", |_| Launch::default()).await
    }

    /// Each replica has a folder of its own, with its sealing keys in the file `keys`.
    pub async fn launch(store: &str, changes: &str, launch: impl Fn(usize) -> Launch) -> Self {
        let sim = start_sim().await;
        sim.register_redirect(format!("{PUBLIC_URL}/_auth/callback"));
        let launches = [0, 1, 2].map(|number| {
            let (launch, port) = (launch(number), free_port());
            let own = format!(
                "listen = '127.0.0.1:{port}'
                public_url = '{PUBLIC_URL}'
                session.store = '{store}'
                session.sealing_keys_file = 'keys'"
            );
            launch.write("keys", KEY).write("arcgate.toml", settings(&sim, &[&own, SETTINGS, changes].join("\n")));
            launch
        });
        Self { replicas: futures_util::future::join_all(launches.iter().map(Launch::start)).await, sim }
    }

    /// Signs in at the first replica, and returns that browser at each of them.
    pub async fn sign_in(&self, user: &str) -> [Browser; 3] {
        self.everywhere(&self.replicas[0].browser().signed_in(user).await)
    }

    /// Signs these browsers in at a further replica, so that none of the three has cached a session before it is aged.
    pub async fn sign_in_with_exchange_due(&self, people: &[(Browser, String)]) {
        let mut further = self.replicas[1].launch.clone().env("ARCGATE_LISTEN", "127.0.0.1:0").start().await;
        for (browser, user) in people {
            browser.at(further.url()).sign_in(user).await.expect(302);
        }
        further.kill().await;
        for (browser, _) in people {
            age_session(&further.launch, browser, 10 * DAY_MILLIS).await;
        }
    }

    pub fn everywhere(&self, browser: &Browser) -> [Browser; 3] {
        [0, 1, 2].map(|number| browser.at(self.replicas[number].url()))
    }

    /// On the same port, with an empty cache.
    pub async fn start_again(&mut self, number: usize) {
        self.replicas[number] = self.replicas[number].launch.start().await;
    }

    /// Returns once every replica has noticed that the store is up, or that it is not.
    pub async fn sees_store(&self, is_up: bool) {
        for number in 0..self.replicas.len() {
            self.reports(number, &format!("\narcgate_store_up {}", u8::from(is_up))).await;
        }
    }

    /// Returns once that replica's metrics hold `text`.
    pub async fn reports(&self, number: usize, text: &str) {
        let monitoring = self.replicas[number].monitoring().await;
        eventually(text, async || monitoring.get("/metrics").await.text().contains(text)).await;
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        for replica in self.replicas.iter().filter(|_| std::thread::panicking()) {
            let log = replica.log();
            let last: Vec<_> = log.lines().rev().take(12).collect();
            eprintln!("--- {}", replica.address);
            last.iter().rev().for_each(|line| eprintln!("{line}"));
        }
    }
}
