//! Reads the settings again, keeping the running value of each key that only a restart can change.

use std::collections::BTreeSet;

use figment::value::{Dict, Value};

use super::{layers::Sources, table::Secrets};

/// Sections, and single keys, that a reload applies.
const RELOADABLE: [&str; 16] = [
    "admin",
    "apps",
    "cors",
    "credentials",
    "frontend",
    "legacy",
    "log.level",
    "portal.aliases",
    "portal.path",
    "portal.visitor_credential",
    "portal.visitor_items",
    "reply_headers",
    "routes",
    "signin",
    "tls.challenge_dir",
    "trusted_proxies",
];

/// The settings as they were written. They hold secrets, so this has no `Debug`.
#[derive(Default)]
pub struct RawSettings {
    pub(super) sources: Sources,
    pub(super) values: Dict,
    pub(super) secrets: Secrets,
}

impl RawSettings {
    /// Whether both have the same table of that name in that section, as for `routes` and `gis`.
    pub fn agree_on(&self, other: &Self, section: &str, name: &str) -> bool {
        let [ours, theirs] = [self, other].map(|raw| raw.values.get(section)?.as_dict()?.get(name));
        ours == theirs
    }

    /// A secret that needs a restart stays as it was read, because the file that it came from may be gone by now.
    pub(super) fn secrets_after_reload(&self, new: &Self) -> Secrets {
        let kept = self.secrets.iter().filter(|(key, _)| !is_reloadable(key));
        let applied = new.secrets.iter().filter(|(key, _)| is_reloadable(key));
        kept.chain(applied).map(|(key, secret)| (key.clone(), secret.clone())).collect()
    }
}

fn is_reloadable(key: &str) -> bool {
    RELOADABLE.iter().filter_map(|listed| key.strip_prefix(listed)).any(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// Undoes in `new` each change that needs a restart, and adds its dotted key to `undone`.
pub(super) fn undo_unreloadable(running: &Dict, new: &mut Dict, prefix: &str, undone: &mut Vec<String>) {
    for name in running.keys().chain(new.keys()).cloned().collect::<BTreeSet<_>>() {
        let (key, old) = (format!("{prefix}{name}"), running.get(&name));
        if is_reloadable(&key) || old == new.get(&name) {
            continue;
        }
        let table = |value: Option<&Value>| value.map_or(Some(Dict::new()), |value| value.as_dict().cloned());
        let kept = match table(old).zip(table(new.get(&name))) {
            Some((old, mut new)) => {
                undo_unreloadable(&old, &mut new, &format!("{key}."), undone);
                Some(new.into())
            }
            None => {
                undone.push(key);
                old.cloned()
            }
        };
        new.remove(&name);
        new.extend(kept.map(|value| (name, value)));
    }
}
