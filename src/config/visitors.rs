//! `visitor_credential`: what a signed-in route offers to people who are not signed in.

use std::sync::Arc;

use super::{
    Access, Credential,
    credentials::Credentials,
    routes::{Route, Visitors, named_credential, token_parameter},
    table::Table,
};

fn for_visitors(route: &Route, credential: Credential, in_parameter: bool) -> Arc<Route> {
    Arc::new(Route {
        token_parameter: token_parameter(&credential, in_parameter),
        credential,
        access: Access::Public,
        allow: None,
        read_only: true,
        reads: Vec::new(),
        allow_admin: false,
        print: false,
        print_credential: None,
        is_for_visitors: true,
        ..route.clone()
    })
}

fn credential(table: &Table, credentials: &Credentials) -> Option<Credential> {
    match named_credential(table, "visitor_credential", credentials)?? {
        Credential::User => {
            table.mistake("visitor_credential", "a visitor has no token; use \"none\" or a name under [credentials]");
            None
        }
        credential => Some(credential),
    }
}

pub(super) fn of_route(table: &Table, route: &Route, credentials: &Credentials) -> Option<Visitors> {
    let credential = credential(table, credentials)?;
    if route.access == Access::Public {
        table
            .mistake("visitor_credential", "has no effect on a public route; remove it, or set access = \"signed-in\"");
    }
    let in_parameter = route.token_parameter.as_deref() == Some("token");
    Some(Visitors { route: for_visitors(route, credential, in_parameter), only_for_items: None })
}

/// `route` is None without `portal.path`.
pub(super) fn of_portal(table: &Table, route: Option<&Route>, credentials: &Credentials) -> Option<Visitors> {
    let items =
        table.list_with("visitor_items", |id| match id.len() == 32 && id.bytes().all(|it| it.is_ascii_hexdigit()) {
            true => Ok(id.to_ascii_lowercase()),
            false => Err("is no item id; use the 32 characters after id= in the address of the item's page"),
        });
    let credential = credential(table, credentials);
    let is_shared = matches!(credential, Some(Credential::Shared(_)));
    if !items.is_empty() && !is_shared && !table.is_wrong("visitor_credential") {
        table.mistake("visitor_items", "needs a visitor_credential that is named under [credentials]");
    }
    if items.is_empty() && is_shared && !table.is_wrong("visitor_items") {
        table.warning("visitor_credential", "is lent for nothing, because visitor_items lists no item");
    }
    let credential = credential?;
    table.require("path", "visitors reach the portal only through it, so add path = \"/portal\"");
    let route = route?;
    let only_for_items = is_shared.then(|| (items, for_visitors(route, Credential::None, false)));
    Some(Visitors { route: for_visitors(route, credential, false), only_for_items })
}
