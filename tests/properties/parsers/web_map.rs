//! The copier of a print job's web map.

use arcgate::internals::{
    arcgis::Token,
    forward::web_map::{self, LayerAccess},
};
use serde_json::{Value, value::RawValue};

const UPSTREAM: &str = "https://gis.example/server";
const LENT: &str = "LENT-TOKEN";

fn without_access(value: &Value) -> Value {
    let stays = |name: &str| !matches!(name, "url" | "styleUrl") && !name.eq_ignore_ascii_case("token");
    match value {
        Value::Array(items) => items.iter().map(without_access).collect(),
        Value::Object(members) => {
            members.iter().filter(|(name, _)| stays(name)).map(|(name, value)| (name, without_access(value))).collect()
        }
        other => other.clone(),
    }
}

fn lends_only_to_upstream(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().all(lends_only_to_upstream),
        Value::Object(members) => {
            let mut addresses = members.iter().filter(|(name, _)| name.to_ascii_lowercase().contains("url"));
            let leads_elsewhere = addresses.any(|(_, url)| !url.is_null() && url != "" && url != UPSTREAM);
            !(value["token"] == LENT && leads_elsewhere) && members.values().all(lends_only_to_upstream)
        }
        _ => true,
    }
}

/// The copy is equal JSON apart from tokens and addresses, and no token stands beside a foreign address.
pub fn web_map(input: &[u8]) {
    let access = LayerAccess { url: UPSTREAM.into(), token: Token::new(LENT).unwrap() };
    let mut out = Vec::new();
    let is_copied = web_map::copy(input, &mut |url| url.starts_with("/ours").then(|| access.clone()), &mut out);
    assert!(if is_copied { serde_json::from_slice::<&RawValue>(&out).is_ok() } else { out.is_empty() });
    let Ok(map) = serde_json::from_slice::<Value>(input) else { return };
    let copy = serde_json::from_slice(&out).unwrap();
    assert_eq!(without_access(&copy), without_access(&map));
    assert!(lends_only_to_upstream(&copy) || map.to_string().contains(LENT), "{copy}");
}
