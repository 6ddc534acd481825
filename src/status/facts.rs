//! The state of this process, and of what it depends on.

use std::collections::BTreeMap;

use crate::{
    clock::{self, MINUTE, Millis, SECOND, minute},
    config::{Credential, SharedCredential, SharedKind, StoreKind},
    gateway::Gateway,
    session::record::ISSUER,
    system::lock,
};

const CERTIFICATE_WARNING: Millis = 14 * 24 * 60 * MINUTE;

pub struct Fact {
    pub name: String,
    pub text: String,
    pub is_bad: bool,
}

fn fact(name: &str, state: Result<String, String>) -> Fact {
    Fact { name: name.into(), is_bad: state.is_err(), text: state.unwrap_or_else(|text| text) }
}

pub fn all(gateway: &Gateway) -> Vec<Fact> {
    let routes = gateway.config.routes.iter();
    let for_visitors = routes.clone().filter_map(|route| Some(&route.visitors.as_ref()?.route));
    let used = routes.chain(for_visitors).flat_map(|route| [&route.credential, route.layer_credential()]);
    let credentials: BTreeMap<_, _> = used
        .filter_map(
            |credential| if let Credential::Shared(shared) = credential { Some((&shared.name, shared)) } else { None },
        )
        .collect();
    let mut facts = vec![
        fact("This replica", Ok(replica(gateway))),
        fact("Portal", portal(gateway)),
        fact("Session store", store(gateway)),
    ];
    facts.extend(
        credentials.into_iter().map(|(name, shared)| fact(&format!("Credential {name}"), credential(gateway, shared))),
    );
    facts.extend([fact("Certificate", certificate(gateway)), fact("Last reload", reload(gateway))]);
    facts
}

fn host_name() -> String {
    let from_kernel = std::fs::read_to_string("/proc/sys/kernel/hostname").ok();
    let from_variable = || ["COMPUTERNAME", "HOSTNAME"].into_iter().find_map(|name| std::env::var(name).ok());
    from_kernel.or_else(from_variable).as_deref().map_or("this host", str::trim).into()
}

fn replica(gateway: &Gateway) -> String {
    format!(
        "arcgate {} on {}, listening on {} as process {} since {}. The charts and the failures are this replica's alone.",
        env!("CARGO_PKG_VERSION"),
        host_name(),
        gateway.config.listen,
        std::process::id(),
        minute(gateway.process.started_at),
    )
}

fn portal(gateway: &Gateway) -> Result<String, String> {
    let url = gateway.config.portal.as_ref().map_or("The portal", |portal| portal.url.as_str());
    let calls = lock(&gateway.process.coordinator.portal_calls).clone();
    match (calls.failure, calls.succeeded_at) {
        (Some((at, cause)), _) => Err(format!("{url} gave no token at {}. {cause}", minute(at))),
        (None, Some(at)) => Ok(format!("{url} last refreshed a token at {}.", minute(at))),
        (None, None) => Ok(format!("{url} has not been asked to refresh a token yet.")),
    }
}

fn store(gateway: &Gateway) -> Result<String, String> {
    let kind = match gateway.config.session.store {
        StoreKind::Sqlite => "SQLite",
        StoreKind::Memory => "The memory store",
        StoreKind::Redis(_) => "Redis",
    };
    gateway
        .process
        .sessions
        .availability
        .fault()
        .map_or(Ok(format!("{kind} is working.")), |fault| Err(format!("{kind} fails: {fault}")))
}

fn credential(gateway: &Gateway, credential: &SharedCredential) -> Result<String, String> {
    let kind = match &credential.kind {
        SharedKind::ApiKey { .. } => {
            return Ok("An API key. If ArcGIS rejects it, that shows among its routes' failures.".into());
        }
        SharedKind::App { .. } => "An app's secret",
        SharedKind::Password { .. } => "An account's password",
    };
    let (mut valid_until, now) = (None, clock::now());
    for entry in gateway.process.credential_records(&credential.name) {
        let record = entry.record();
        let expires_at = record.token(ISSUER).map(|issued| issued.expires_at).filter(|at| now < *at);
        if let Some(refusal) = record.refusal.as_ref().filter(|refusal| now < refusal.until || expires_at.is_none()) {
            return Err(refusal.message.clone());
        }
        if let Some(cause) = gateway.process.coordinator.outage(&entry) {
            return Err(format!("{kind}, whose token service gave no token. {cause}"));
        }
        valid_until = valid_until.max(expires_at);
    }
    Ok(valid_until.map_or(format!("{kind}, which holds no token just now."), |at| {
        format!("{kind}, with a token until {}.", minute(at))
    }))
}

fn certificate(gateway: &Gateway) -> Result<String, String> {
    match gateway.process.metrics.certificate_expiry.get().cast_unsigned().saturating_mul(SECOND) {
        0 => Ok("arcgate holds no certificate of its own.".into()),
        ends if ends < clock::now() => Err(format!("It ended at {}. Renew tls.cert_file.", minute(ends))),
        ends if ends < clock::now() + CERTIFICATE_WARNING => {
            Err(format!("It ends at {}. Renew tls.cert_file.", minute(ends)))
        }
        ends => Ok(format!("It ends at {}.", minute(ends))),
    }
}

fn reload(gateway: &Gateway) -> Result<String, String> {
    let Some(reload) = lock(&gateway.process.last_reload).clone() else {
        return Ok("The settings have not been reloaded.".into());
    };
    let (at, keys) = (minute(reload.at), reload.needs_restart.join(", "));
    match reload.error {
        Some(error) => Err(format!("The reload at {at} failed, and changed nothing: {error}")),
        None if keys.is_empty() => Ok(format!("The settings were reloaded at {at}.")),
        None => Err(format!("The settings were reloaded at {at}, but these need a restart: {keys}.")),
    }
}
