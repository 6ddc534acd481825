//! What a route offers to those whom it does not admit.

use super::routing::Target;
use crate::arcgis::operation::{Class, Operation};

/// The same resource by the visitors' route, and what the request does there. None if visitors may not have it.
/// `classify` tells what the request does at a target.
pub fn way<'a>(
    target: &Target<'a>,
    classify: impl Fn(&Target<'a>) -> Operation<'a>,
) -> Option<(Target<'a>, Operation<'a>)> {
    let visitors = target.route.visitors.as_ref()?;
    let route = match &visitors.only_for_items {
        Some((items, without_token)) if !item(target).is_some_and(|id| items.iter().any(|item| item == id)) => {
            without_token
        }
        _ => &visitors.route,
    };
    let target = Target { route, ..target.clone() };
    let operation = classify(&target);
    // A visitor can make none of these, so each is somebody else's, and a job may even hold their tokens.
    let is_made_by_others = |name: &&str| matches!(*name, "jobs" | "replicas" | "uploads");
    let is_private = target.segments[operation.service.end..].iter().any(is_made_by_others)
        && !operation.service.is_empty()
        || target.segments.iter().any(|name| name.ends_with("arcgisjobs"));
    (operation.class == Class::Read && !is_private).then_some((target, operation))
}

/// The portal's item that the target is, or is a part of. What merely relates to an item, such as its groups, is not.
fn item<'a>(target: &Target<'a>) -> Option<&'a str> {
    let (["sharing", "rest", path @ ..] | ["sharing" | "usrsvcs", path @ ..]) = &target.segments[target.base..] else {
        return None;
    };
    match path {
        ["content", "items", id]
        | ["content", "items", id, "data"]
        | ["content", "items", id, "info" | "resources", ..] => Some(id),
        // A service whose credentials the item stores.
        ["servers" | "appservices", id, ..] => Some(id),
        _ => None,
    }
}
