//! The account page, personal keys and signing out.

use std::sync::Arc;

use askama::Template;
use http::StatusCode;
use serde_json::json;

use super::{AuthRequest, Authenticator, flow::Goal};
use crate::{
    arcgis::portal::Person,
    clock::{MINUTE, Millis, SECOND, minute},
    http::{
        Kind, Problem, Response,
        reply::{json_reply, page_reply, redirect},
    },
    policy::origin::Purpose,
    session::{Key, SessionId, record::SignIn},
    telemetry::RequestLog,
};

const MAX_KEY_NAME_LEN: usize = 80;

#[derive(Template)]
#[template(path = "account.html")]
struct AccountPage<'a> {
    base: &'a str,
    has_frontend: bool,
    is_admin: bool,
    person: &'a Person,
    browsers: Vec<Row>,
    /// None where personal keys are off.
    keys: Option<Vec<Row>>,
    example_url: String,
}

struct Row {
    id: Key,
    name: String,
    is_current: bool,
    created: String,
    last_used: String,
    /// If it is not used again.
    expires: String,
    /// Only for a key.
    upkeep: Option<String>,
}

#[derive(Template)]
#[template(path = "key.html")]
struct KeyPage<'a> {
    base: &'a str,
    name: &'a str,
    key: &'a str,
    expires: String,
    upkeep: String,
    example_url: String,
}

#[derive(Template)]
#[template(path = "signed_out.html")]
struct SignedOutPage<'a> {
    base: &'a str,
}

impl Authenticator {
    /// These take the cookie only, so that a personal key cannot make or end others.
    pub(super) async fn account(
        self: &Arc<Self>,
        request: &AuthRequest<'_>,
        log: &mut RequestLog,
    ) -> Result<Response, Problem> {
        let entry = self.identify(self.cookie_key(request.headers)?, log.began_at, log).await?;
        let person = entry.record().sign_in.as_ref().ok_or_else(Problem::signed_out)?.person.clone();
        match request.endpoint {
            "/keys" => Ok(self.begin(request, Goal::PersonalKey(key_name(request)?))),
            "/revoke" => self.revoke(request, &person).await,
            _ => self.account_page(entry.key, &person).await,
        }
    }

    async fn account_page(&self, current: Key, person: &Person) -> Result<Response, Problem> {
        let (listed, config) = (self.sessions.list_own(&person.username, current).await?, self.config());
        let (mut browsers, mut keys) = (Vec::new(), Vec::new());
        for (id, sign_in, last_used) in listed {
            let rows = if sign_in.key_name.is_some() { &mut keys } else { &mut browsers };
            rows.push(Row {
                id,
                name: sign_in
                    .key_name
                    .as_deref()
                    .unwrap_or(if id == current { "This browser" } else { "Another browser" })
                    .into(),
                is_current: id == current,
                created: minute(sign_in.created_at),
                last_used: minute(last_used),
                expires: minute(self.sessions.end_if_unused(&sign_in, last_used)),
                upkeep: sign_in.key_name.is_some().then(|| self.upkeep(&sign_in)),
            });
        }
        let keys = self.config().personal_keys.enabled.then_some(keys);
        let (base, has_frontend) = (config.public_url.as_str(), !config.apps.is_empty());
        let is_admin = self.is_admin(person);
        Ok(page_reply(
            StatusCode::OK,
            &AccountPage { base, has_frontend, is_admin, person, browsers, keys, example_url: self.example_url() },
        ))
    }

    pub(super) fn show_key(&self, name: &str, key: &SessionId, sign_in: &SignIn) -> Response {
        let (expires, upkeep) =
            (minute(self.sessions.end_if_unused(sign_in, sign_in.created_at)), self.upkeep(sign_in));
        let config = self.config();
        let base = config.public_url.as_str();
        page_reply(
            StatusCode::OK,
            &KeyPage { base, name, key: key.expose(), expires, upkeep, example_url: self.example_url() },
        )
    }

    /// What keeps a key alive, and for how long.
    fn upkeep(&self, sign_in: &SignIn) -> String {
        let exchanger = &self.coordinator.exchanger;
        let (idle_timeout, end) = (self.sessions.lifetime(true).idle_timeout, minute(self.sessions.end_of(sign_in)));
        let latest_end = minute(self.sessions.latest_end_of(sign_in));
        match exchanger.due_at(sign_in).filter(|_| exchanger.portal_has_grant()) {
            None => format!("Used at least every {}, it lasts until {end}.", span(idle_timeout)),
            Some(due_at) => format!(
                "Used at least every {}, it lasts until {latest_end}. Its ArcGIS sign-in is next renewed by a use between {} and {end}.",
                span(idle_timeout.min(sign_in.refresh_lifetime() / 3)),
                minute(due_at),
            ),
        }
    }

    fn example_url(&self) -> String {
        let config = self.config();
        let path = config.routes.iter().find_map(|route| route.path.as_deref()).unwrap_or("/arcgis");
        format!("{}{path}/rest/services/NAME/FeatureServer/0", config.public_url)
    }

    async fn revoke(&self, request: &AuthRequest<'_>, person: &Person) -> Result<Response, Problem> {
        let key = request
            .field("id")
            .as_deref()
            .and_then(Key::parse)
            .ok_or_else(|| Problem::new(Kind::BadRequest, "The field id names no session."))?;
        let sign_in = self.sessions.stored(key).await?;
        if let Some(sign_in) = sign_in.filter(|sign_in| sign_in.person.username == person.username) {
            self.end(key, sign_in.refresh_token).await?;
        }
        Ok(redirect(StatusCode::SEE_OTHER, format!("{}/_auth/", self.config().public_url)))
    }

    pub(super) async fn logout(&self, request: &AuthRequest<'_>, log: &mut RequestLog) -> Result<Response, Problem> {
        if let Ok(key) = self.cookie_key(request.headers)
            && let Some(sign_in) = self.sessions.stored(key).await?
        {
            log.user = Some(sign_in.person.username);
            self.end(key, sign_in.refresh_token).await?;
        }
        // A bad return address is no reason to stay signed in.
        let mut reply = match self.return_address(request).ok().flatten() {
            Some(address) => redirect(StatusCode::SEE_OTHER, address),
            None if request.fetch.purpose == Purpose::Page => {
                page_reply(StatusCode::OK, &SignedOutPage { base: self.config().public_url.as_str() })
            }
            None => json_reply(StatusCode::OK, &json!({"success": true})),
        };
        self.clear_cookie(&mut reply);
        Ok(reply)
    }
}

/// Rounded down to its largest unit.
fn span(length: Millis) -> String {
    let units = [(24 * 60 * MINUTE, "day"), (60 * MINUTE, "hour"), (MINUTE, "minute")];
    let (unit, name) = units.into_iter().find(|(unit, _)| length >= *unit).unwrap_or((SECOND, "second"));
    if length / unit > 1 { format!("{} {name}s", length / unit) } else { name.into() }
}

fn key_name(request: &AuthRequest) -> Result<Arc<str>, Problem> {
    let name = request.field("name").unwrap_or_default();
    let name = name.trim();
    if name.is_empty() || name.chars().count() > MAX_KEY_NAME_LEN || name.contains(char::is_control) {
        return Err(Problem::new(Kind::BadRequest, "A key needs a name: one line of at most 80 characters."));
    }
    Ok(name.into())
}
