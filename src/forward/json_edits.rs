//! The edits to an upstream's JSON that need the whole of it.

use http::HeaderMap;
use serde_json::{Map, Value};

use crate::rewrite::document::DocumentEdit;

pub enum JsonEdit {
    /// Gives a permission error the one form on which no Esri client opens a password dialog.
    AddNoDialogSubcode,
    /// Makes `rest/info` name this address for tokens, so that no login form sends a password past arcgate.
    SetTokenUrl(String),
}

impl DocumentEdit for JsonEdit {
    /// What surrounds the object, such as a JSONP callback, stays.
    fn apply(&self, text: &[u8], _: &[u8], _: &mut HeaderMap) -> Option<Vec<u8>> {
        let (start, end) = (memchr::memchr(b'{', text)?, memchr::memrchr(b'}', text)? + 1);
        let mut body: Value = serde_json::from_slice(text.get(start..end)?).ok()?;
        match self {
            Self::AddNoDialogSubcode => add_no_dialog_subcode(body.get_mut("error")?.as_object_mut()?),
            Self::SetTokenUrl(url) => {
                // Old servers leave out the `s`.
                let is_address = |name: &str| matches!(name, "tokenServicesUrl" | "tokenServiceUrl");
                let members = body.get_mut("authInfo")?.as_object_mut()?.iter_mut();
                members.filter(|(name, _)| is_address(name)).for_each(|(_, address)| *address = url.as_str().into());
            }
        }
        // The object may stand in a page, whose markup it must not end.
        let json = body.to_string().replace('<', "\\u003c");
        Some([&text[..start], json.as_bytes(), &text[end..]].concat())
    }
}

fn add_no_dialog_subcode(error: &mut Map<String, Value>) {
    error.insert("code".into(), 403.into());
    // Subcodes 2 and 4 make the SDK sign in, or try again over https.
    if error.get("subcode").and_then(Value::as_u64).is_none_or(|subcode| matches!(subcode, 0 | 2 | 4)) {
        error.insert("subcode".into(), 1.into());
    }
    error.entry("details").or_insert(Value::Array(Vec::new()));
}
