//! `allow`: lists of who is admitted.

use super::table::Table;

/// A match in any list admits.
#[derive(Clone)]
pub struct Allow {
    pub orgs: Vec<String>,
    pub groups: Vec<String>,
    pub users: Vec<String>,
}

pub(super) fn allow(parent: &Table) -> Option<Allow> {
    let table = parent.table("allow");
    let list = |key, can_match: fn(&str) -> bool, advice| {
        let entries = table.list(key).unwrap_or_default();
        // An example's placeholder has a warning of its own.
        for entry in entries.iter().filter(|entry| !can_match(entry) && !entry.contains("YOUR_")) {
            // A pasted address may have a token in its query.
            let shown = entry.split('?').next().unwrap_or_default();
            table.warning(key, format_args!("{shown:?} {advice}"));
        }
        entries
    };
    let allow = Allow {
        orgs: list(
            "orgs",
            |org| org == "*" || org.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_".contains(letter)),
            "is no organisation id, so it admits nobody; \
             use the id that PORTAL/sharing/rest/portals/self shows, not the organisation's name or address",
        ),
        groups: list(
            "groups",
            |group| group.len() == 32 && group.bytes().all(|byte| byte.is_ascii_hexdigit()),
            "is no group id, so it admits nobody; \
             use the 32 characters after id= in the address of the group's page, not its title",
        ),
        users: list(
            "users",
            |user| !user.contains([' ', '*', '/']),
            "does not look like a user name, so it may admit nobody; \
             use the name that the person signs in with, not a full name or a pattern",
        ),
    };
    let is_empty = allow.orgs.is_empty() && allow.groups.is_empty() && allow.users.is_empty();
    if parent.has("allow") && is_empty && !parent.is_wrong("allow") {
        parent.mistake("allow", "names nobody; list orgs, groups or users in it, or remove it");
    }
    parent.has("allow").then_some(allow)
}
