//! Adds the service to Windows, and removes it.

use std::{
    io::Write,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, ensure};
use windows_service::{
    service::{
        Service, ServiceAccess, ServiceAction, ServiceActionType, ServiceErrorControl, ServiceFailureActions,
        ServiceFailureResetPeriod, ServiceInfo, ServiceStartType, ServiceState, ServiceType,
    },
    service_manager::{ServiceManager, ServiceManagerAccess},
};
use winsafe::co::ERROR;

use super::{NAME, event_log, file_rights, running};
use crate::{
    cli::{check, serve::BadSettings},
    config::Config,
    system::rights::{self, SERVICE_ACCOUNT},
};

/// Windows repeats the last one for ever.
const SECONDS_BEFORE_RESTART: [u64; 3] = [2, 10, 60];
/// Beyond the time that the service itself asks for.
const MAX_WAIT: Duration = Duration::from_secs(30);

pub fn install(file: &Path, out: &mut impl Write) -> anyhow::Result<()> {
    let is_setting = |name: &String| {
        name.starts_with("ARCGATE_") && name != "ARCGATE_CONFIG" || name.eq_ignore_ascii_case("HTTPS_PROXY")
    };
    for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()).filter(is_setting) {
        eprintln!("warning: {name} is left out, as a service does not get this console's variables");
    }
    let config = file_rights::load_settings(file, Vec::new()).map_err(BadSettings)?;
    let mistakes = check::mistakes_at_start(&config, &mut None);
    if !mistakes.is_empty() {
        return Err(BadSettings(anyhow!(mistakes.join("\n"))).into());
    }
    config.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));

    let program = std::env::current_exe()?;
    // First, because the account that gets the rights exists only with the service.
    let service = create(&program, file).map_err(explain)?;
    if let Err(error) = configure(&service, &config, &program) {
        service.delete().with_context(|| format!("{error:#}; the unfinished service cannot be removed"))?;
        return Err(error);
    }
    writeln!(out, "Installed the service {NAME}. It starts with Windows and runs as {SERVICE_ACCOUNT}.")?;
    writeln!(out, "  Settings: {}", file.display())?;
    writeln!(out, "  Data:     {}", config.data_dir.display())?;
    writeln!(out, "  Log:      {}", config.log.file.unwrap_or_default().display())?;
    Ok(writeln!(out, "Start it now with: net start {NAME}")?)
}

fn create(program: &Path, file: &Path) -> windows_service::Result<Service> {
    let info = ServiceInfo {
        name: NAME.into(),
        display_name: NAME.into(),
        service_type: ServiceType::OWN_PROCESS,
        start_type: ServiceStartType::AutoStart,
        error_control: ServiceErrorControl::Normal,
        executable_path: program.into(),
        launch_arguments: vec!["service".into(), "run".into(), "--config".into(), file.into()],
        dependencies: Vec::new(),
        account_name: Some(SERVICE_ACCOUNT.into()),
        account_password: None,
    };
    // Asking for restarts takes the right to start.
    let access = ServiceAccess::CHANGE_CONFIG | ServiceAccess::START | ServiceAccess::DELETE;
    ServiceManager::local_computer(None::<&str>, ServiceManagerAccess::CREATE_SERVICE)?.create_service(&info, access)
}

fn configure(service: &Service, config: &Config, program: &Path) -> anyhow::Result<()> {
    let restart =
        |seconds| ServiceAction { action_type: ServiceActionType::Restart, delay: Duration::from_secs(seconds) };
    let on_failure = ServiceFailureActions {
        reset_period: ServiceFailureResetPeriod::After(Duration::from_hours(1)),
        reboot_msg: None,
        command: None,
        actions: Some(SECONDS_BEFORE_RESTART.map(restart).into()),
    };
    service.set_description(env!("CARGO_PKG_DESCRIPTION")).map_err(explain)?;
    service.update_failure_actions(on_failure).map_err(explain)?;
    service.set_preshutdown_timeout(running::time_to_stop(config)).map_err(explain)?;
    if let Err(error) = rights::drop_service_privileges(NAME) {
        eprintln!("warning: the service keeps Windows's usual privileges: {error}");
    }
    file_rights::set_rights(config, program)?;
    event_log::add_source().context("cannot register with the Application log")
}

pub fn uninstall(out: &mut impl Write) -> anyhow::Result<()> {
    let access = ServiceAccess::QUERY_STATUS | ServiceAccess::STOP | ServiceAccess::DELETE;
    let service = ServiceManager::local_computer(None::<&str>, ServiceManagerAccess::CONNECT)
        .and_then(|manager| manager.open_service(NAME, access))
        .map_err(explain)?;
    stop(&service)?;
    service.delete().map_err(explain)?;
    // A service that was registered by other means has none.
    let _ = event_log::remove_source();
    Ok(writeln!(out, "Removed the service {NAME}. Its settings, sessions and logs are still there.")?)
}

fn stop(service: &Service) -> anyhow::Result<()> {
    let began = Instant::now();
    loop {
        let status = service.query_status().map_err(explain)?;
        match status.current_state {
            ServiceState::Stopped => return Ok(()),
            // If this fails, the next round tells whether it matters.
            ServiceState::Running => _ = service.stop(),
            _ => {}
        }
        ensure!(
            began.elapsed() < status.wait_hint + MAX_WAIT,
            "the service does not stop; end arcgate.exe in Task Manager, and run this again"
        );
        std::thread::sleep(Duration::from_millis(100));
    }
}

fn explain(error: windows_service::Error) -> anyhow::Error {
    let windows_service::Error::Winapi(error) = error else { return error.into() };
    let remedies = [
        (ERROR::ACCESS_DENIED, "this takes an administrator; open the console with \"Run as administrator\""),
        (
            ERROR::SERVICE_EXISTS,
            "the service is installed already; to replace it, run `arcgate service uninstall` first",
        ),
        (ERROR::SERVICE_DOES_NOT_EXIST, "the service is not installed"),
        (ERROR::SERVICE_MARKED_FOR_DELETE, "Windows is still removing the service; close the Services window"),
    ];
    match remedies.iter().find(|(code, _)| error.raw_os_error() == Some(code.raw().cast_signed())) {
        Some((_, remedy)) => anyhow!(*remedy),
        None => anyhow!("Windows's service manager refuses: {error}"),
    }
}
