//! Names for the tables that `init` proposes.

use std::collections::HashSet;

/// In a form that an `ARCGATE_` variable can spell. It may be empty.
pub(super) fn plain(text: &str) -> String {
    let lower = text.to_ascii_lowercase();
    let words = lower.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("_")
}

/// Takes `stem`, with a number if it is taken already.
pub(super) fn claim(stem: &str, taken: &mut HashSet<String>) -> String {
    let mut candidates = std::iter::once(stem.to_owned()).chain((2..).map(|number| format!("{stem}_{number}")));
    candidates.find(|name| taken.insert(name.clone())).unwrap_or_else(|| stem.into())
}
