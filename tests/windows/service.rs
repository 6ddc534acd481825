//! The service, from its installation to its removal.

use std::{fs, net::TcpListener, process::Command};

use tokio::sync::{Mutex, MutexGuard};
use windows_service::{
    service::{Service, ServiceAccess, ServiceExitCode, ServiceStartType, ServiceState, ServiceStatus},
    service_manager::{ServiceManager, ServiceManagerAccess},
};

use crate::{changes_of_rights, command, support::*};

const SETTINGS: &str = "my site/arcgate.toml";
const DEFAULT_LOG: &str = "my site/logs/arcgate.log";

fn service() -> Option<Service> {
    let manager = ServiceManager::local_computer(None::<&str>, ServiceManagerAccess::CONNECT).unwrap();
    manager
        .open_service("arcgate", ServiceAccess::QUERY_CONFIG | ServiceAccess::QUERY_STATUS | ServiceAccess::START)
        .ok()
}

async fn state_becomes(state: ServiceState) -> ServiceStatus {
    let status = || service().unwrap().query_status().unwrap();
    eventually(&format!("the service is {state:?}"), async || status().current_state == state).await;
    status()
}

/// `net start` would not tell a failure of the service from one of its own.
async fn failed_start() -> ServiceExitCode {
    let _ = service().unwrap().start::<&str>(&[]);
    state_becomes(ServiceState::Stopped).await.exit_code
}

/// A folder with settings, and the sole use of the service's name.
struct Site {
    sim: Sim,
    launch: Launch,
    port: u16,
    _turn: MutexGuard<'static, ()>,
}

impl Site {
    async fn new(changes: &str) -> Self {
        static TURN: Mutex<()> = Mutex::const_new(());
        let _turn = TURN.lock().await;
        eventually("no service named arcgate is installed", async || service().is_none()).await;
        let sim = start_sim().await;
        let site = Self { sim, launch: Launch::default(), port: free_port(), _turn };
        site.sim.register_redirect(format!("{}/_auth/callback", site.browser().url));
        site.configure(changes);
        site
    }

    fn configure(&self, changes: &str) {
        self.launch.write(SETTINGS, settings(&self.sim, &format!("listen = '127.0.0.1:{}'\n{changes}", self.port)));
    }

    async fn try_install(&self) -> Output {
        self.launch.run(&["service", "install", "--config", SETTINGS]).await
    }

    async fn install(&self) -> Output {
        let output = self.try_install().await;
        assert!(output.succeeded, "{}", output.stderr);
        output
    }

    async fn start(&self) {
        command("net", &["start", "arcgate"]).await;
        state_becomes(ServiceState::Running).await;
    }

    fn browser(&self) -> Browser {
        let url = format!("http://127.0.0.1:{}", self.port);
        Browser::new(url.clone(), url)
    }

    async fn logs(&self, file: &str, words: &str) {
        let log = || fs::read_to_string(self.launch.path(file)).unwrap_or_default();
        eventually(&format!("{file} says {words}"), async || log().contains(words)).await;
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let _ = Command::new(env!("CARGO_BIN_EXE_arcgate")).args(["service", "uninstall"]).output();
    }
}

#[tokio::test]
async fn the_service_is_installed_started_reloaded_stopped_and_removed() {
    let site = Site::new("frontend.dir = '.'").await;
    assert!(site.install().await.stdout.contains(r"my site\logs\arcgate.log"));
    let registered = service().unwrap().query_config().unwrap();
    let file = format!("--config \"{}\"", site.launch.path(r"my site\arcgate.toml").display());
    assert!(registered.executable_path.to_str().unwrap().ends_with(&file), "{registered:?}");
    assert_eq!(registered.account_name.unwrap(), r"NT SERVICE\arcgate");
    assert_eq!(registered.start_type, ServiceStartType::AutoStart);
    assert!(site.try_install().await.stderr.contains("installed already"));

    site.start().await;
    let editor = site.browser().signed_in("editor").await;
    editor.get(COUNT_PARKS).await.has_park_count();

    site.configure("frontend.dir = '.'\nroutes.gis.path = '/moved'");
    command("send", &["paramchange", "arcgate"]).await;
    site.logs(DEFAULT_LOG, "reloaded the settings").await;
    let moved = COUNT_PARKS.replace("/arcgis", "/moved");
    editor.get("/logs/arcgate.log").await.expect(404);
    site.configure("routes.gis.acess = 'public'");
    command("send", &["paramchange", "arcgate"]).await;
    site.logs(DEFAULT_LOG, "cannot reload").await;

    let (gate, calls) = (site.sim.hold_service_calls(), site.sim.counts().service_calls);
    let waiting = tokio::spawn(editor.get(&moved).into_future());
    site.sim.wait_for(|counts| counts.service_calls > calls).await;
    command("sc", &["stop", "arcgate"]).await;
    state_becomes(ServiceState::StopPending).await;
    drop(gate);
    waiting.await.unwrap().has_park_count();
    assert_eq!(state_becomes(ServiceState::Stopped).await.exit_code, ServiceExitCode::NO_ERROR);

    site.configure("log.file = 'elsewhere/own.log'");
    site.start().await;
    editor.at(editor.url.clone()).get(COUNT_PARKS).await.has_park_count();
    let removed = site.launch.run(&["service", "uninstall"]).await;
    assert!(removed.succeeded, "{}", removed.stderr);
    site.logs("my site/elsewhere/own.log", "shutting down").await;
    assert!(site.launch.path("my site/data/sealing.key").exists());
    eventually("the service is gone", async || service().is_none()).await;
    assert!(site.launch.run(&["service", "uninstall"]).await.stderr.contains("not installed"));
}

#[tokio::test]
async fn a_failed_start_leaves_its_cause_and_only_bad_settings_count_as_a_stop() {
    let site = Site::new("").await;
    site.install().await;
    for (changes, key) in [("workers = 0", "workers"), ("outbound.ca_file = 'missing.pem'", "ca_file")] {
        site.configure(changes);
        assert_eq!(failed_start().await, ServiceExitCode::ServiceSpecific(78), "{changes}");
        site.logs(DEFAULT_LOG, key).await;
    }
    // Only the Application log can take this one; `run` looks for it there.
    site.configure("log.file = 'arcgate.toml/log'");
    assert_eq!(failed_start().await, ServiceExitCode::ServiceSpecific(78));

    site.configure("");
    let _taken = TcpListener::bind(("127.0.0.1", site.port)).unwrap();
    let _ = service().unwrap().start::<&str>(&[]);
    site.logs(DEFAULT_LOG, "another program has this port").await;
    // It has ended without reporting a stop, which makes Windows restart it. wine does not even notice.
    assert_eq!(service().unwrap().query_status().unwrap().current_state, ServiceState::StartPending);
    command("sc", &["delete", "arcgate"]).await;
}

#[tokio::test]
async fn an_installation_that_cannot_work_is_refused_and_leaves_no_service() {
    let site = Site::new("").await;
    for (changes, cause) in [
        ("workers = 0", "workers"),
        ("outbound.ca_file = 'missing.pem'", "ca_file"),
        ("data_dir = '.'", "a folder of its own"),
        ("log.file = 'arcgate.toml/a'", "log.file"),
    ] {
        site.configure(changes);
        let refused = site.try_install().await;
        assert!(!refused.succeeded && refused.stderr.contains(cause), "{changes}: {}", refused.stderr);
        eventually("no service is left", async || service().is_none()).await;
    }
    assert!(site.launch.run(&["service", "install"]).await.stderr.contains("cannot read the settings file"));

    site.configure("portal.client_id = '-'");
    let in_console = site.launch.clone().env("ARCGATE_PORTAL__CLIENT_ID", sim::CLIENT_ID);
    let refused = in_console.run(&["service", "install", "--config", SETTINGS]).await;
    assert!(
        !refused.succeeded && refused.stderr.contains("ARCGATE_PORTAL__CLIENT_ID is left out"),
        "{}",
        refused.stderr
    );
}

#[tokio::test]
async fn the_service_takes_over_the_sessions_of_a_trial_in_a_console() {
    let site = Site::new("").await;
    let mut trial = site.launch.clone().args(&["serve", "--config", SETTINGS]).start().await;
    let editor = site.browser().signed_in("editor").await;
    trial.kill().await;
    site.install().await;
    let changes = changes_of_rights(&site.launch);
    for change in [
        r"data /grant NT SERVICE\arcgate:(OI)(CI)M",
        r"data\sealing.key /reset",
        r"logs /inheritance:r",
        r"logs /grant NT SERVICE\arcgate:(OI)(CI)M",
        r"arcgate.toml /grant NT SERVICE\arcgate:RX",
    ] {
        assert!(changes.contains(change), "no {change} in:\n{changes}");
    }
    site.start().await;
    editor.at(editor.url.clone()).get(COUNT_PARKS).await.has_park_count();
}

#[tokio::test]
async fn a_log_beside_the_settings_gives_the_service_no_right_to_change_those() {
    let site = Site::new("log.file = 'beside.log'").await;
    assert!(site.install().await.stderr.contains("holds other files"));
    let changes = changes_of_rights(&site.launch);
    assert!(changes.contains(r"beside.log /grant NT SERVICE\arcgate:M"), "{changes}");
    assert!(!changes.contains("my site /grant"), "{changes}");
}
