//! Finds out whose request it is, and whether they may be here.

use std::sync::Arc;

use super::{
    admission::{Admission, way_of},
    call::Call,
    caller::Caller,
    query::Query,
};
use crate::{
    arcgis::operation::{Area, Class, Operation},
    config::{Access, Route},
    http::{CallerId, Kind, Problem},
    policy::{
        origin::{Effect, Initiator},
        routing::Target,
    },
    session::{Entry, cookie::SessionCookie},
};

/// How much of a body is read from a stranger, in search of a personal key.
const MAX_ANONYMOUS_BODY_LEN: u64 = 16 << 20;

/// Reads the body, if there is one, and makes sure that its sender is still let in.
pub async fn receive_body(call: &mut Call<'_>, admission: &Admission) -> Result<(), Problem> {
    if call.body.is_some() {
        call.buffer_body(call.gateway.config.limits.max_body, admission.caller.id).await?;
        Box::pin(admission.renew(&call.gateway.process, call.now)).await?;
    }
    Ok(())
}

/// Lets in whoever may use the route. A visitor gets the target and the operation of the visitors' route.
pub async fn admit<'t>(
    call: &mut Call<'_>,
    (target, operation): (Target<'t>, Operation<'t>),
    query: &Query<'_>,
) -> Result<(Admission, Target<'t>, Operation<'t>), Problem> {
    let has_body = call.body.is_some();
    let caller = caller_on(call, target.route, query, Effect::of(operation.class)).await?;
    let visitors_way = way_of(&call.gateway.config, &caller, &target, (&call.method, &query.text, has_body))?;
    let (target, operation) = visitors_way.unwrap_or((target, operation));
    // On any other socket a visitor could send whatever they like.
    if target.route.is_for_visitors
        && call.headers.contains_key(http::header::UPGRADE)
        && operation.area != Area::Stream
    {
        return Err(Problem::signed_out());
    }
    let admission = Admission::new(call, caller, Some(&target), operation.class != Class::Read);
    Ok((admission, target, operation))
}

/// Who asks on this route. They may yet be refused.
pub async fn caller_on(
    call: &mut Call<'_>,
    route: &Route,
    query: &Query<'_>,
    effect: Effect,
) -> Result<Caller, Problem> {
    if route.access == Access::Public {
        return Ok(Caller::visitor(call.address));
    }
    let problem = match identify(call, query, effect).await {
        Err(problem) if route.visitors.is_some() => problem,
        identified => return identified,
    };
    // Whoever shows a dead cookie or a bad key means to be signed in, and must not silently get less.
    let shows_nothing = || {
        matches!(call.gateway.process.cookies.session(&call.headers), SessionCookie::Nothing)
            && call.personal_key(query).is_none()
    };
    match problem.kind {
        Kind::NotAdmitted => Ok(Caller::visitor(call.address)),
        Kind::SignedOut | Kind::OriginRefused if shows_nothing() => Ok(Caller::visitor(call.address)),
        _ => Err(problem),
    }
}

/// For a page that is open to anyone.
pub async fn identify_or_visitor(call: &mut Call<'_>, query: &Query<'_>) -> Caller {
    identify(call, query, Effect::Site).await.unwrap_or_else(|_| {
        call.log.user = None;
        Caller::visitor(call.address)
    })
}

/// The person whose key or cookie the call carries.
pub async fn identify(call: &mut Call<'_>, query: &Query<'_>, effect: Effect) -> Result<Caller, Problem> {
    Ok(Caller::signed_in(find_session(call, query, effect).await?, call.address))
}

/// The session of a personal key, or else of the cookie if the request's origin may use it.
async fn find_session(call: &mut Call<'_>, query: &Query<'_>, effect: Effect) -> Result<Arc<Entry>, Problem> {
    let config = &call.gateway.config;
    let authenticator = call.gateway.process.authenticator.as_ref().ok_or_else(Problem::signed_out)?;
    let cookie = authenticator.cookie_key(&call.headers);
    let mut personal_key = config.personal_keys.enabled.then(|| call.personal_key(query)).flatten();
    // On a route, the key may come in a form's token field.
    let may_be_in_body =
        effect != Effect::Site && config.personal_keys.enabled && personal_key.is_none() && cookie.is_err();
    if may_be_in_body && call.is_short_form(MAX_ANONYMOUS_BODY_LEN) {
        call.buffer_body(MAX_ANONYMOUS_BODY_LEN.min(config.limits.max_body), CallerId::of_address(call.address))
            .await?;
        personal_key = call.personal_key(query);
    }
    if let Some(key) = personal_key {
        let unknown = || {
            Problem::new(Kind::SignedOut, "This personal key is unknown, expired or revoked.")
                .detail("Make a new one on the account page.")
        };
        let found = authenticator.identify(key.ok_or_else(unknown)?, call.now, &mut call.log).await;
        return found.map_err(|problem| if problem.kind == Kind::SignedOut { unknown() } else { problem });
    }
    if cookie.is_ok() || call.fetch.initiator == Initiator::Foreign {
        call.fetch.check(effect, call.callback.is_some())?;
    }
    authenticator.identify(cookie?, call.now, &mut call.log).await
}
