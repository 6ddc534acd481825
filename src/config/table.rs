//! Reads typed values from the stacked settings and collects every mistake on the way.
//!
//! Serde's derive stops at the first mistake and quotes the value, which may be a secret.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
    ops::Bound,
    path::PathBuf,
    str::FromStr,
    time::Duration,
};

use figment::value::{Dict, Value};

use super::{
    file::{BACKSLASH_REMEDY, UNREADABLE},
    layers::Stack,
    secret::{Secret, Spaces},
    text::trim,
};

/// Each secret by its dotted key, without `_file`.
pub type Secrets = BTreeMap<String, Secret>;

/// What all tables of one reading share.
pub struct ReadContext {
    stack: Stack,
    /// Named for a key that no source sets.
    fallback_source: String,
    folder: PathBuf,
    mistakes: RefCell<Vec<String>>,
    /// The dotted keys whose values could not be used.
    wrong: RefCell<BTreeSet<String>>,
    pub warnings: RefCell<Vec<String>>,
    /// Keys that nobody asked for, each with the nearest in its table.
    unknown: RefCell<Vec<(String, String)>>,
    pub secrets: RefCell<Secrets>,
    /// Where this is set, the secrets come from it and not from the values or their files.
    given_secrets: Option<Secrets>,
    /// Every dotted key that was asked for.
    pub known: RefCell<BTreeSet<String>>,
}

/// One table of the settings. Dropping it reports the keys that nobody asked for.
pub struct Table<'a> {
    context: &'a ReadContext,
    prefix: String,
    values: Dict,
    asked: RefCell<Vec<String>>,
}

impl ReadContext {
    pub fn new(stack: Stack, file: Option<&PathBuf>, given_secrets: Option<Secrets>) -> Self {
        Self {
            stack,
            given_secrets,
            fallback_source: file.map_or("settings".into(), |path| path.display().to_string()),
            folder: file.and_then(|path| path.parent()).map(PathBuf::from).unwrap_or_default(),
            mistakes: RefCell::default(),
            wrong: RefCell::default(),
            warnings: RefCell::default(),
            unknown: RefCell::default(),
            secrets: RefCell::default(),
            known: RefCell::default(),
        }
    }

    pub fn root(&self) -> Table<'_> {
        Table { context: self, prefix: String::new(), values: self.values(), asked: RefCell::default() }
    }

    pub fn values(&self) -> Dict {
        self.stack.values()
    }

    /// Comes last, because only then is it known where a misplaced key belongs.
    pub fn mistakes(&self) -> Vec<String> {
        let (known, last) = (self.known.borrow(), |key: &str| key.rsplit('.').next().unwrap_or_default().to_owned());
        let by_last_part: BTreeMap<_, _> = known.iter().map(|key| (last(key), key)).collect();
        let unknown = self.unknown.take().into_iter().map(|(key, nearest)| {
            let remedy = match by_last_part.get(&last(&key)).map(|other| other.rsplit_once('.')) {
                Some(Some((table, _))) => format!("it belongs under [{table}]"),
                Some(None) => "it belongs above the first [section]".into(),
                None => format!("did you mean {nearest}?"),
            };
            format!("{}: {key}: is no setting here; {remedy}", self.source_of(&key))
        });
        unknown.chain(self.mistakes.take()).collect()
    }

    /// A warning for each key that was copied from an example and not filled in.
    pub fn placeholders(&self) -> Vec<String> {
        let is_unfilled = |value: &Value| value.as_str().is_some_and(|text| text.contains("YOUR_"));
        let holds_one = |key: &&String| match self.stack.find(key) {
            Some(Value::Array(_, items)) => items.iter().any(is_unfilled),
            value => value.is_some_and(is_unfilled),
        };
        let warning =
            |key: &String| format!("{}: {key}: still holds an example's YOUR_…; put in your own", self.source_of(key));
        self.known.borrow().iter().filter(holds_one).map(warning).collect()
    }

    fn source_of(&self, key: &str) -> &str {
        self.stack.source_of(key).unwrap_or(&self.fallback_source)
    }
}

impl<'a> Table<'a> {
    pub fn mistake(&self, key: &str, remedy: impl Display) {
        self.context.mistakes.borrow_mut().push(self.line(key, remedy));
    }

    pub fn warning(&self, key: &str, advice: impl Display) {
        self.context.warnings.borrow_mut().push(self.line(key, advice));
    }

    fn line(&self, key: &str, text: impl Display) -> String {
        let key = format!("{}{key}", self.prefix);
        format!("{}: {key}: {text}", self.context.source_of(&key))
    }

    /// Whether the key, a table above it or a key below it has been read and found wrong.
    /// A default then stands in, and nothing may be concluded from that.
    pub fn is_wrong(&self, key: &str) -> bool {
        let key = format!("{}{key}.", self.prefix);
        let wrong = self.context.wrong.borrow();
        let mut at_or_above = key.match_indices('.').map(|(at, _)| &key[..=at]);
        let next = wrong.range::<str, _>((Bound::Excluded(&*key), Bound::Unbounded)).next();
        at_or_above.any(|above| wrong.contains(above)) || next.is_some_and(|below| below.starts_with(&key))
    }

    /// Whether that top-level key itself is wrong, such as a section that is no table.
    pub fn is_wrong_at_root(&self, key: &str) -> bool {
        self.context.wrong.borrow().contains(&format!("{key}."))
    }

    fn note_wrong(&self, key: &str) {
        self.context.wrong.borrow_mut().insert(format!("{}{key}.", self.prefix));
    }

    fn reject(&self, key: &str, remedy: impl Display) {
        self.note_wrong(key);
        self.mistake(key, remedy);
    }

    /// An empty text counts as none, here as everywhere.
    pub fn has(&self, key: &str) -> bool {
        self.values.get(key).is_some_and(|value| scalar(value).as_deref() != Ok(""))
    }

    /// Whether any source names that dotted key, from the root.
    pub fn mentions(&self, key: &str) -> bool {
        self.context.stack.find(key).is_some()
    }

    pub fn keys(&self) -> Vec<String> {
        self.values.keys().cloned().collect()
    }

    fn value(&self, key: &str) -> Option<&Value> {
        self.asked.borrow_mut().push(key.into());
        self.context.known.borrow_mut().insert(format!("{}{key}", self.prefix));
        let value = self.values.get(key)?;
        if value.as_str() == Some(UNREADABLE) {
            self.note_wrong(key);
            return None;
        }
        Some(value)
    }

    /// Takes a key for a setting without judging its value.
    pub fn pass_over(&self, key: &str) {
        self.value(key);
    }

    /// A missing table reads as an empty one.
    pub fn table(&self, key: &str) -> Table<'a> {
        let values = self.checked(key, self.value(key), |value| {
            value.as_dict().cloned().ok_or(format!("must be a table, such as [{}{key}]", self.prefix))
        });
        Table {
            context: self.context,
            prefix: format!("{}{key}.", self.prefix),
            values: values.unwrap_or_default(),
            asked: RefCell::default(),
        }
    }

    fn checked<V, T, E: Display>(
        &self,
        key: &str,
        value: Option<V>,
        check: impl FnOnce(V) -> Result<T, E>,
    ) -> Option<T> {
        check(value?).map_err(|remedy| self.reject(key, remedy)).ok()
    }

    pub fn text(&self, key: &str) -> Option<String> {
        self.checked(key, self.value(key), scalar).filter(|text| !text.is_empty())
    }

    pub fn with<T, E: Display>(&self, key: &str, parse: impl FnOnce(&str) -> Result<T, E>) -> Option<T> {
        self.checked(key, self.text(key).as_deref(), parse)
    }

    pub fn parsed<T: FromStr>(&self, key: &str, example: &str) -> Option<T> {
        self.with(key, |text| text.parse().map_err(|_| format!("must be like {example}")))
    }

    /// Reports a key that is missing or empty, and none that is merely wrong.
    pub fn require(&self, key: &str, remedy: &str) {
        if !self.has(key) && !self.has(&format!("{key}_file")) && !self.is_wrong(key) {
            self.mistake(key, format_args!("is missing; {remedy}"));
        }
    }

    pub fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Option<T> {
        self.with(key, |text| {
            let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
            found.map(|(_, choice)| *choice).ok_or_else(|| {
                let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
                format!("must be one of: {}", names.join(", "))
            })
        })
    }

    pub fn flag(&self, key: &str) -> Option<bool> {
        self.choice(key, &[("true", true), ("false", false)])
    }

    /// Zero is allowed only where it is the default.
    pub fn duration(&self, key: &str, default: Duration) -> Duration {
        let parse = |text: &str| match span(text)? {
            Duration::ZERO if !default.is_zero() => Err("must be longer than zero"),
            span => Ok(span),
        };
        self.with(key, parse).unwrap_or(default)
    }

    pub fn size(&self, key: &str, default: u64) -> u64 {
        self.parsed(key, "\"500MiB\" or \"2GiB\"").map_or(default, |size: bytesize::ByteSize| size.as_u64())
    }

    pub fn path(&self, key: &str) -> Option<PathBuf> {
        self.with(key, |text| match text.contains(char::is_control) {
            true => Err(BACKSLASH_REMEDY),
            false => Ok(self.beside_file(text)),
        })
    }

    pub fn beside_file(&self, path: &str) -> PathBuf {
        self.context.folder.join(path)
    }

    /// An array, or one text with commas, as a variable or a flag gives it.
    pub fn list(&self, key: &str) -> Option<Vec<String>> {
        let items: Vec<String> = self.checked(key, self.value(key), |value| match value {
            Value::Array(_, items) => items.iter().map(scalar).collect(),
            value => scalar(value).map(|text| text.split(',').map(|item| trim(item).into()).collect()),
        })?;
        Some(items.into_iter().filter(|item| !item.is_empty()).collect())
    }

    pub fn list_with<T, E: Display>(&self, key: &str, parse: impl Fn(&str) -> Result<T, E>) -> Vec<T> {
        let items = self.list(key).unwrap_or_default();
        let numbered = items.iter().zip(1..).filter_map(|(item, number)| {
            parse(item).map_err(|remedy| self.reject(key, format_args!("entry {number} {remedy}"))).ok()
        });
        numbered.collect()
    }

    /// `key` or `key_file`; a list becomes one line for each entry.
    pub fn secret(&self, key: &str, spaces: Spaces) -> Option<Secret> {
        let (file_key, dotted_key) = (format!("{key}_file"), format!("{}{key}", self.prefix));
        let secret = match &self.context.given_secrets {
            Some(given) => {
                self.pass_over(key);
                self.pass_over(&file_key);
                given.get(&dotted_key)?.clone()
            }
            None => self.read_secret(key, &file_key, spaces)?,
        };
        self.context.secrets.borrow_mut().insert(dotted_key, secret.clone());
        Some(secret)
    }

    fn read_secret(&self, key: &str, file_key: &str, spaces: Spaces) -> Option<Secret> {
        let inline = self.checked(key, self.value(key), |value| match value {
            Value::String(_, text) if spaces == Spaces::Kept => Ok(text.clone()),
            Value::String(_, text) => Ok(trim(text).into()),
            Value::Array(_, items) => items.iter().map(scalar).collect::<Result<Vec<_>, _>>().map(|all| all.join("\n")),
            _ => Err("must be text; put it in quotes"),
        });
        let inline = inline.filter(|text| !text.is_empty()).map(|text| Secret::new(&text));
        let Some(path) = self.path(file_key) else { return inline };
        if inline.is_some() {
            let in_file =
                |key| self.context.source_of(&format!("{}{key}", self.prefix)) == self.context.fallback_source;
            match (in_file(key), in_file(file_key)) {
                (true, false) => {}
                (false, true) => return inline,
                _ => self.mistake(key, format_args!("is given twice; keep either {key} or {file_key}")),
            }
        }
        self.checked(file_key, Some(path), |path| Secret::from_file(path, spaces))
    }
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        let asked = self.asked.take();
        let was_asked: BTreeSet<_> = asked.iter().collect();
        for key in self.values.keys().filter(|key| !was_asked.contains(key)) {
            let likeness = |known: &&String| (strsim::jaro_winkler(key, known) * 1000.0) as u32;
            let nearest = asked.iter().max_by_key(likeness).cloned().unwrap_or_default();
            self.context.unknown.borrow_mut().push((format!("{}{key}", self.prefix), nearest));
        }
    }
}

/// Longer than any sensible setting, and short enough to add to any clock.
const MAX_SPAN: Duration = Duration::from_secs(10 * 366 * 24 * 3600);

pub fn span(text: &str) -> Result<Duration, &'static str> {
    // To the parser `M` is a month, which nobody who types 30M means.
    let span = humantime::parse_duration(&text.to_lowercase()).ok().filter(|span| *span <= MAX_SPAN);
    span.ok_or("must be a time with its unit, such as \"30s\", \"10m\" or \"14d\", of at most ten years")
}

fn scalar(value: &Value) -> Result<String, &'static str> {
    match value {
        Value::String(_, text) => Ok(trim(text).into()),
        Value::Char(_, letter) => Ok(letter.to_string()),
        Value::Bool(_, flag) => Ok(flag.to_string()),
        Value::Num(..) => value
            .deserialize::<i64>()
            .map(|number| number.to_string())
            .map_err(|_| "must be a whole number or text in quotes"),
        _ => Err("must be a single value, not a list or a table"),
    }
}
