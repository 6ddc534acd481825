//! Stacks the file, the environment and the flags into one tree of values.

use std::{collections::btree_map::Entry, path::PathBuf};

use figment::{
    Figment, Metadata, Profile, Provider,
    providers::{Format, Toml},
    util::nest,
    value::{Dict, Map, Tag, Value},
};

use super::{file, text::trim};

const PREFIX: &str = "ARCGATE_";
const TOP_LEVEL_KEYS: [&str; 5] = ["listen", "public_url", "data_dir", "workers", "trusted_proxies"];
/// Values that stay text even if they look like a TOML array.
const OPAQUE_KEYS: [&str; 5] = ["client_secret", "password", "key", "store_password", "sentinel_password"];

/// Where settings come from, weakest first.
#[derive(Clone, Default)]
pub struct Sources {
    pub file: Option<PathBuf>,
    pub environment: Vec<(String, String)>,
    pub flags: Vec<Flag>,
}

#[derive(Clone)]
pub struct Flag {
    /// As typed, for error messages.
    pub name: &'static str,
    /// The dotted key that it sets.
    pub key: String,
    pub value: String,
}

struct Layer {
    name: String,
    values: Dict,
}

impl Provider for Layer {
    fn metadata(&self) -> Metadata {
        Metadata::named(self.name.clone())
    }

    fn data(&self) -> Result<Map<Profile, Dict>, figment::Error> {
        Ok(Profile::Default.collect(self.values.clone()))
    }
}

/// All layers as one tree, in which each value knows its source.
///
/// A `Figment` would copy the whole tree for each further layer, and for each key that it is asked about.
pub struct Stack {
    root: Value,
    sources: Map<Tag, String>,
}

/// Which value stays where two layers have the same key.
#[derive(Clone, Copy, PartialEq)]
enum Winner {
    Earlier,
    Later,
}

impl Stack {
    fn new() -> Self {
        Self { root: Dict::new().into(), sources: Map::new() }
    }

    pub(super) fn of_values(name: &str, values: Dict) -> Self {
        let mut stack = Self::new();
        stack.add(Layer { name: name.into(), values }, Winner::Later);
        stack
    }

    fn add(&mut self, layer: Layer, winner: Winner) {
        let name = layer.name.clone();
        // Only a figment can give values a tag, and it gives the same one to all values of a layer.
        let Ok(Value::Dict(_, values)) = Figment::from(layer).find_value("") else { return };
        self.sources.extend(values.values().next().map(|value| (value.tag(), name)));
        overlay(&mut self.root, values.into(), winner);
    }

    pub(super) fn values(&self) -> Dict {
        self.root.as_dict().cloned().unwrap_or_default()
    }

    pub(super) fn find(&self, dotted_key: &str) -> Option<&Value> {
        self.root.find_ref(dotted_key)
    }

    pub(super) fn source_of(&self, dotted_key: &str) -> Option<&str> {
        self.sources.get(&self.find(dotted_key)?.tag()).map(String::as_str)
    }
}

fn overlay(earlier: &mut Value, later: Value, winner: Winner) {
    match (earlier, later) {
        (Value::Dict(tag, table), Value::Dict(later_tag, additions)) => {
            if winner == Winner::Later {
                *tag = later_tag;
            }
            for (key, value) in additions {
                match table.entry(key) {
                    Entry::Occupied(mut known) => overlay(known.get_mut(), value, winner),
                    Entry::Vacant(free) => _ = free.insert(value),
                }
            }
        }
        (earlier, later) if winner == Winner::Later => *earlier = later,
        _ => {}
    }
}

impl Sources {
    /// None if the file has a mistake that leaves the meaning of its other lines open.
    pub(super) fn stack(&self, mistakes: &mut Vec<String>, warnings: &mut Vec<String>) -> Option<Stack> {
        let mut stack = Stack::new();
        if let Some(path) = &self.file {
            let name = path.display().to_string();
            let values = file::read(path, &mut |cause| mistakes.push(format!("{name}: {cause}")))?;
            stack.add(Layer { name, values }, Winner::Later);
        }
        // A table comes before its keys.
        let mut environment: Vec<_> = self.environment.iter().collect();
        environment.sort();
        for (name, text) in environment {
            let Some(key) = name.strip_prefix(PREFIX) else { continue };
            let key = key.to_lowercase().replace("__", ".");
            if key.contains('.') && !is_service_link(&key) || TOP_LEVEL_KEYS.contains(&key.as_str()) {
                let blank = || single(name, &key, "".into());
                match trim(text) {
                    // Such as one that Compose found unset, which must not undo the file's value.
                    "" => stack.add(blank(), Winner::Earlier),
                    // Cleared first, so that a table replaces the file's and does not add to it.
                    _ => {
                        stack.add(blank(), Winner::Later);
                        stack.add(single(name, &key, variable(&key, text)), Winner::Later);
                    }
                }
            } else if key != "config" && !is_service_link(&key) {
                warnings.push(format!("{name} is no setting; two underscores part a section from its key"));
            }
        }
        for flag in &self.flags {
            stack.add(single(flag.name, &flag.key, flag.value.as_str().into()), Winner::Later);
        }
        Some(stack)
    }
}

fn single(name: &str, key: &str, value: Value) -> Layer {
    Layer { name: name.into(), values: nest(key, value).into_dict().unwrap_or_default() }
}

/// Kubernetes sets such variables for every Service whose name starts with `arcgate`.
fn is_service_link(key: &str) -> bool {
    let words: Vec<_> = key.rsplit('.').next().unwrap_or(key).split('_').collect();
    words.last() == Some(&"port")
        || words.windows(2).any(|pair| match pair {
            ["service", "host" | "port"] => true,
            ["port", number] => number.parse::<u16>().is_ok(),
            _ => false,
        })
}

/// A variable stays text, so that `00123` keeps its zeros, unless it spells a list or a table.
fn variable(key: &str, text: &str) -> Value {
    let is_opaque = key.rsplit('.').next().is_some_and(|last| OPAQUE_KEYS.contains(&last));
    if !is_opaque
        && trim(text).starts_with(['[', '{'])
        && let Ok(mut parsed) = Toml::from_str::<Dict>(&format!("value = {text}"))
        && let Some(value) = parsed.remove("value")
    {
        return value;
    }
    text.into()
}
