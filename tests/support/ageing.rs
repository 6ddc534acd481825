//! Makes a stored session older than it is.

use std::time::Duration;

use arcgate::internals::{
    config::{Config, Sources},
    now,
    session::{Key, Sessions},
};

use super::{Browser, Launch};

pub const DAY_MILLIS: u64 = 24 * 3_600_000;
/// Lets a session outlive its refresh token, which lasts 14 days.
pub const LONG_SESSIONS: &str = "session.max_age = '100d'\nsession.idle_timeout = '100d'";

/// A proxy that has the session in its cache does not notice. The access tokens stay as they are.
pub async fn age_session(launch: &Launch, browser: &Browser, millis: u64) {
    let fields = ["/sign_in/created_at", "/sign_in/expires_at", "/sign_in/swapped_at", "/last_used", "/lent_until"];
    move_back(launch, browser, &fields, millis).await;
}

/// Ages only the session's first access token, and only in arcgate's eyes.
pub async fn age_token(launch: &Launch, browser: &Browser, millis: u64) {
    move_back(launch, browser, &["/tokens/0/issued_at", "/tokens/0/expires_at"], millis).await;
}

async fn move_back(launch: &Launch, browser: &Browser, fields: &[&str], millis: u64) {
    let sources = Sources { file: Some(launch.path("arcgate.toml")), ..Default::default() };
    let sessions = Sessions::open(&Config::load(&sources).unwrap()).unwrap();
    let cookies = browser.cookies();
    let cookie = cookies.split("; ").find_map(|cookie| cookie.strip_prefix("arcgate=")).unwrap();
    let name = Key::of_cookie(cookie.as_bytes()).unwrap().to_string();
    let sealed = sessions.store.get(&name).await.unwrap().unwrap();
    let mut record: serde_json::Value = sessions.sealer.open(&name, &sealed).unwrap();
    for field in fields {
        if let Some(moment) = record.pointer_mut(field) {
            *moment = (moment.as_u64().unwrap() - millis).into();
        }
    }
    let aged = (&sessions.sealer.seal(&name, &record)[..], Duration::from_hours(1));
    assert!(sessions.store.compare_and_set(&name, Some(&sealed), Some(aged)).await.unwrap());
}

/// Rounded up. Asking is no use of the session.
pub async fn days_left(browser: &Browser) -> u64 {
    let ends = browser.get("/_auth/session").await.expect(200).json()["expiresAt"].as_u64().unwrap();
    (ends - now()).div_ceil(DAY_MILLIS)
}
