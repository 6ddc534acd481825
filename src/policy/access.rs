//! Who may use a route, and for what.

use super::routing::Target;
use crate::{
    arcgis::{
        operation::{Area, Class, Operation},
        portal::Person,
    },
    config::Allow,
    http::{Kind, Problem},
};

pub fn admit(allow: Option<&Allow>, person: &Person) -> Result<(), Problem> {
    let Some(allow) = allow else { return Ok(()) };
    let lists = |list: &[String], id: &str| list.iter().any(|listed| listed.eq_ignore_ascii_case(id));
    // Online's organisation ids differ by letter case alone.
    let in_org = allow.orgs.iter().any(|org| org == "*" || Some(org) == person.org_id.as_ref());
    if in_org || lists(&allow.users, &person.username) || person.groups.iter().any(|group| lists(&allow.groups, group))
    {
        return Ok(());
    }
    let organisation = person.org_id.as_deref().unwrap_or("none");
    Err(Problem::new(Kind::NotAdmitted, "Your ArcGIS account is not among those allowed here.")
        .detail(format!("Your user name is {} and your organisation id is {organisation}.", person.username))
        .detail(
            "The administrator of this site can add your account, \
             your organisation or one of your groups to its allow list.",
        ))
}

pub fn permit(target: &Target, operation: &Operation) -> Result<(), Problem> {
    let Some((message, remedy)) = refusal(target, operation) else { return Ok(()) };
    let mut problem = Problem::new(Kind::OperationRefused, message);
    if !operation.name.is_empty() {
        problem = problem.detail(format!("The operation is {}.", operation.name));
    }
    Err(problem.detail(remedy))
}

/// Why the route refuses the operation, and which setting would allow it.
fn refusal(target: &Target, operation: &Operation) -> Option<(&'static str, String)> {
    let (route, name) = (target.route, &target.route.name);
    let is_clients_choice = |relay: Option<usize>| relay.is_some_and(|at| at >= target.base);
    let own_route = |setting| format!("No setting opens it under portal.path. It needs a route with {setting}.");
    Some(match operation.class {
        _ if is_clients_choice(operation.relays.to_any_host) => (
            "The portal's proxy is reached only by a route whose upstream names it.",
            "Point the app's proxy URL at one of legacy.paths instead.".into(),
        ),
        // The portal decides who may use such a service, and under portal.path it sees each person's own token.
        _ if is_clients_choice(operation.relays.to_stored_service) && !route.is_portal => (
            "This route does not reach the services for which a portal stores credentials.",
            "Reach them under portal.path, or add a route whose upstream names the service.".into(),
        ),
        // With no token of arcgate's, a client can only get what its own credentials give.
        Class::Credential if !route.passes_client_tokens() => (
            "Operations that issue tokens or reveal secrets are never forwarded with arcgate's token.",
            match route.is_portal {
                true => own_route("credential = \"none\""),
                false => format!("They pass with routes.{name}.credential = \"none\", where clients bring their own."),
            },
        ),
        Class::Admin if !route.allow_admin => (
            "Administration is not allowed on this route; see allow_admin.",
            match (route.is_portal, route.read_only) {
                (true, _) => own_route("allow_admin = true"),
                (_, true) => {
                    format!("To allow it, set routes.{name}.allow_admin = true and routes.{name}.read_only = false.")
                }
                (_, false) => format!("To allow it, set routes.{name}.allow_admin = true."),
            },
        ),
        Class::Admin if route.read_only => (
            "This route is read-only, and administration may change things; see read_only.",
            format!("To allow it, set routes.{name}.read_only = false."),
        ),
        Class::Write if route.read_only => (
            "This route is read-only, and the operation is not known to be a read; see read_only and reads.",
            match operation.area {
                Area::Printing if !route.print => format!("To allow printing, set routes.{name}.print = true."),
                _ => format!(
                    "To allow writes, set routes.{name}.read_only = false. \
                     If this operation changes nothing, add its name to routes.{name}.reads instead."
                ),
            },
        ),
        _ => return None,
    })
}
