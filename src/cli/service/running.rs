//! The running service, and what it tells Windows about itself.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
    sync::OnceLock,
    time::Duration,
};

use anyhow::Context;
use futures_util::{Stream, StreamExt, stream};
use tokio::sync::Notify;
use tracing::level_filters::LevelFilter;
use windows_service::{
    define_windows_service,
    service::{ServiceControl, ServiceControlAccept, ServiceExitCode, ServiceState, ServiceStatus, ServiceType},
    service_control_handler::{self, ServiceControlHandlerResult, ServiceStatusHandle},
    service_dispatcher,
};

use super::{NAME, event_log, file_rights};
use crate::{
    cli::{
        block_on,
        serve::{self, BadSettings},
    },
    config::Config,
    server::Signals,
    telemetry,
};

const TIME_TO_START: Duration = Duration::from_secs(60);

static SETTINGS_FILE: OnceLock<PathBuf> = OnceLock::new();
// Statics, because windows-service frees whatever a handler has captured at the first request to stop.
static STOP: Notify = Notify::const_new();
static RELOAD: Notify = Notify::const_new();

define_windows_service!(entry_point, service_main);

/// Returns once the service has stopped.
pub fn run(settings_file: PathBuf) -> anyhow::Result<()> {
    SETTINGS_FILE.get_or_init(|| settings_file);
    service_dispatcher::start(NAME, entry_point)
        .context("only Windows runs this command; use `net start arcgate`, or `arcgate serve` in a console")
}

pub fn time_to_stop(config: &Config) -> Duration {
    // Windows counts it in 32 bits of milliseconds, and windows-service panics beyond that.
    (config.shutdown.delay + config.shutdown.timeout + Duration::from_secs(5)).min(Duration::from_hours(24))
}

fn service_main(_: Vec<OsString>) {
    let (Some(file), Ok(windows)) = (SETTINGS_FILE.get(), service_control_handler::register(NAME, on_control)) else {
        std::process::exit(1);
    };
    report(windows, ServiceState::StartPending, TIME_TO_START, ServiceExitCode::NO_ERROR);
    let exit_code = match block_on(serve_until_stopped(file, windows)) {
        Ok(()) => ServiceExitCode::NO_ERROR,
        Err(error) => {
            let _ = event_log::report_failure(&format!("arcgate cannot start: {error:#}"));
            if !error.is::<BadSettings>() {
                // Windows restarts a service only if it ends without reporting that it has stopped.
                std::process::exit(1);
            }
            ServiceExitCode::ServiceSpecific(BadSettings::EXIT_CODE.into())
        }
    };
    report(windows, ServiceState::Stopped, Duration::ZERO, exit_code);
}

async fn serve_until_stopped(file: &Path, windows: ServiceStatusHandle) -> anyhow::Result<()> {
    let config = load_settings(file).map_err(BadSettings)?;
    let time_to_stop = time_to_stop(&config);
    let server = serve::start(config).await?;
    let mut signals = Signals::default();
    signals.reload.add(requests(&RELOAD));
    signals.stop.add(requests(&STOP).map(move |()| {
        report(windows, ServiceState::StopPending, time_to_stop, ServiceExitCode::NO_ERROR);
    }));
    report(windows, ServiceState::Running, Duration::ZERO, ServiceExitCode::NO_ERROR);
    server.run(signals).await
}

fn load_settings(file: &Path) -> anyhow::Result<Config> {
    let environment = std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
        .collect();
    file_rights::load_settings(file, environment).inspect_err(|error| {
        // Settings that cannot be read name no log.
        if telemetry::start_logging(false, Some(&file_rights::default_log(file)), LevelFilter::ERROR).is_ok() {
            tracing::error!("cannot start: {error:#}");
        }
    })
}

fn on_control(control: ServiceControl) -> ServiceControlHandlerResult {
    match control {
        ServiceControl::Stop | ServiceControl::Preshutdown => STOP.notify_one(),
        ServiceControl::ParamChange => RELOAD.notify_one(),
        ServiceControl::Interrogate => {}
        _ => return ServiceControlHandlerResult::NotImplemented,
    }
    ServiceControlHandlerResult::NoError
}

fn requests(source: &'static Notify) -> impl Stream<Item = ()> {
    stream::repeat(source).then(Notify::notified)
}

fn report(windows: ServiceStatusHandle, state: ServiceState, wait_hint: Duration, exit_code: ServiceExitCode) {
    let controls_accepted = match state {
        // Unlike SHUTDOWN, PRESHUTDOWN makes Windows wait for as long as the service was registered to need.
        ServiceState::Running => {
            ServiceControlAccept::STOP | ServiceControlAccept::PRESHUTDOWN | ServiceControlAccept::PARAM_CHANGE
        }
        _ => ServiceControlAccept::empty(),
    };
    let status = ServiceStatus {
        service_type: ServiceType::OWN_PROCESS,
        current_state: state,
        controls_accepted,
        exit_code,
        checkpoint: (!wait_hint.is_zero()).into(),
        wait_hint,
        process_id: None,
    };
    if let Err(error) = windows.set_service_status(status) {
        tracing::warn!(?error, "cannot tell Windows the service's state");
    }
}
