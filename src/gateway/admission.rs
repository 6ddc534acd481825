//! The decision that let a request in. An upload, a download or a WebSocket can outlast a reload, and is then
//! routed and judged again, as a new request would be.

use std::{net::Ipv4Addr, sync::Arc};

use http::{HeaderValue, Method, Uri, header};

use super::{
    call::Call,
    caller::Caller,
    process::{Policy, ProcessState},
    state::Gateway,
};
use crate::{
    arcgis::operation::Operation,
    clock::Millis,
    config::{Access, Allow, Config, Route},
    http::{Kind, Problem},
    policy::{
        access,
        legacy_call::LegacyCall,
        origin,
        path::{CleanPath, normalize_own},
        referer,
        routing::{Destination, Target},
        visitors,
    },
};

#[derive(Clone)]
pub struct Admission {
    pub caller: Caller,
    /// None at an app.
    route: Option<Arc<Route>>,
    /// How many of the path's last segments follow the route's upstream.
    depth_in_route: usize,
    /// The generation of the settings that let the request in.
    generation: u64,
    method: Method,
    uri: Uri,
    has_body: bool,
    pub(super) is_write: bool,
    /// The Origin, if it was let in for being in `cors.origins`.
    listed_origin: Option<HeaderValue>,
    /// Kept only where a legacy path could ask for it.
    referer: Option<HeaderValue>,
}

/// Where a request would go now.
enum Way {
    /// To the same resource, with the same credential.
    Same,
    Other,
    Nowhere,
}

/// Whether the caller may be at a route or an app that has this access and allow list.
pub fn check_caller(config: &Config, caller: &Caller, access: Access, allow: Option<&Allow>) -> Result<(), Problem> {
    if access == Access::Public {
        return Ok(());
    }
    let check = |person: &_| access::admit(config.signin.allow.as_ref(), person).and(access::admit(allow, person));
    caller.with_person(check).unwrap_or_else(|| Err(Problem::signed_out()))
}

/// Fails unless the caller may have the target. Gives the visitors' way to it, if that is the one that they must take.
pub fn way_of<'a>(
    config: &Config,
    caller: &Caller,
    target: &Target<'a>,
    (method, query, has_body): (&Method, &str, bool),
) -> Result<Option<(Target<'a>, Operation<'a>)>, Problem> {
    let Err(refusal) = check_caller(config, caller, target.route.access, target.route.allow.as_ref()) else {
        return Ok(None);
    };
    visitors::way(target, |target| target.operation(method, query, has_body)).map(Some).ok_or(refusal)
}

impl Admission {
    pub fn new(call: &Call, caller: Caller, target: Option<&Target>, is_write: bool) -> Self {
        let has_legacy_paths = !call.gateway.config.legacy.paths.is_empty();
        Self {
            caller,
            route: target.map(|target| target.route.clone()),
            depth_in_route: target.map_or(0, |target| target.segments.len() - target.base),
            is_write,
            generation: call.gateway.generation,
            method: call.method.clone(),
            uri: call.uri.clone(),
            has_body: call.body.is_some() || call.buffered.is_some(),
            listed_origin: call.cors_origin.clone(),
            referer: has_legacy_paths.then(|| call.headers.get(header::REFERER).cloned()).flatten(),
        }
    }

    /// For a read that a command sends of its own accord. A command never reloads, so it is not judged again.
    pub fn of_own_read(gateway: &Gateway) -> Self {
        Self {
            caller: Caller::visitor(Ipv4Addr::LOCALHOST.into()),
            route: None,
            depth_in_route: 0,
            is_write: false,
            generation: gateway.generation,
            method: Method::GET,
            uri: Uri::default(),
            has_body: false,
            listed_origin: None,
            referer: None,
        }
    }

    /// Like [`Self::may_begin`], and asks the store and the portal about the person too, if that is due.
    pub async fn renew(&self, process: &ProcessState, now: Millis) -> Result<(), Problem> {
        // First, so that a store that does not answer cannot delay the settings' verdict.
        self.may_begin(process)?;
        let Some(session) = &self.caller.session else { return Ok(()) };
        let authenticator = process.authenticator.as_ref().ok_or_else(Problem::signed_out)?;
        let entry = process.sessions.find(session.key, now).await?.ok_or_else(Problem::signed_out)?;
        authenticator.still_admitted(&entry, now).await?;
        // The person's groups may have changed.
        let caller = Caller { session: Some(entry), ..self.caller.clone() };
        self.judge(&process.policy(), &caller).map(drop)
    }

    /// For a request that has not been sent: it must still be allowed, and go where it was let in for.
    pub fn may_begin(&self, process: &ProcessState) -> Result<(), Problem> {
        if self.caller.session.as_ref().is_some_and(|session| session.is_ended()) {
            return Err(Problem::signed_out());
        }
        if self.generation == process.generation() {
            return Ok(());
        }
        match self.judge(&process.policy(), &self.caller)? {
            Way::Same => Ok(()),
            Way::Nowhere => Err(Problem::not_found()),
            Way::Other => Err(Problem::new(
                Kind::SettingsChanged,
                "The settings for this address changed while the request was arriving. Nothing was sent.",
            )),
        }
    }

    /// For a request that has been sent: it is finished, even on a route that is gone, unless it would now be refused.
    pub fn may_finish(&self, process: &ProcessState) -> Result<(), Problem> {
        if self.generation == process.generation() {
            return Ok(());
        }
        self.judge(&process.policy(), &self.caller).map(drop)
    }

    /// `asked` is the path by which `target` was found.
    fn was_for(&self, target: &Target, asked: &CleanPath) -> bool {
        let Some(route) = &self.route else { return false };
        let base = normalize_own(route.upstream.path());
        let rest = asked.segments().skip(asked.segments().count().saturating_sub(self.depth_in_route));
        base.split('/').skip(1).chain(rest).eq(target.segments.iter().copied())
            && route.upstream.origin() == target.route.upstream.origin()
            && route.credential.is_same_as(&target.route.credential)
    }

    fn judge(&self, Policy { config, router }: &Policy, caller: &Caller) -> Result<Way, Problem> {
        if self.listed_origin.as_ref().is_some_and(|origin| !origin::may_call(origin, config)) {
            return Err(origin::foreign());
        }
        let query = self.uri.query().unwrap_or_default();
        let on_route = |target: Target, path: &CleanPath, query: &str| {
            if self.route.as_ref().is_some_and(|route| !route.is_for_visitors) {
                // What began with more than a visitor's rights cannot go on with those.
                check_caller(config, caller, target.route.access, target.route.allow.as_ref())?;
            }
            let visitors_way = way_of(config, caller, &target, (&self.method, query, self.has_body))?;
            let target = visitors_way.map_or(target, |(target, _)| target);
            access::permit(&target, &target.operation(&self.method, query, self.has_body))?;
            Ok(if self.was_for(&target, path) { Way::Same } else { Way::Other })
        };
        let (path, _) = CleanPath::resolve_with_session_id(self.uri.path())?;
        if let Some(legacy_path) = router.legacy_path(&path, query) {
            referer::check(&config.legacy, self.referer.as_ref())?;
            let Ok(legacy) = LegacyCall::new(router, &legacy_path, &path, query) else { return Ok(Way::Nowhere) };
            let path = legacy.path()?;
            return legacy
                .target(router, &path)
                .map_or(Ok(Way::Nowhere), |target| on_route(target, &path, legacy.query()));
        }
        match router.destination(&path) {
            Destination::Route(target) => on_route(target, &path, query),
            Destination::App(target) if self.route.is_none() => {
                let app = &config.apps[target.index];
                check_caller(config, caller, app.access, app.allow.as_ref()).map(|()| Way::Same)
            }
            _ => Ok(Way::Nowhere),
        }
    }
}
