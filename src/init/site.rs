//! Decides which apps a folder holds, and gives each what its old web server did for it.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    path::{Path, PathBuf},
};

use super::{
    names,
    scan::{MAX_APP_DEPTH, Survey, shown},
    web_config::{self, Effect},
};
use crate::{
    config::local_path,
    frontend::folder::{INDEX_FILES, child},
    policy::withheld,
};

/// What IIS itself puts into a new `wwwroot`.
const IIS_FILES: [&str; 5] = ["aspnet_client", "iis-85.png", "iisstart.htm", "iisstart.png", "welcome.png"];

#[derive(Default)]
pub(super) struct ProposedApp {
    /// Empty for `[frontend]`.
    pub name: String,
    pub path: String,
    pub dir: PathBuf,
    pub index: Option<String>,
    pub fallback: bool,
    pub hide: BTreeSet<String>,
    /// Whether its old server let only some people in.
    pub was_restricted: bool,
}

pub(super) struct Site {
    pub apps: Vec<ProposedApp>,
    /// What will not work as it did.
    pub notes: Vec<String>,
}

/// An effect, the file or folder that it is for, and the `web.config` that has it. The paths lie below the folder.
struct Rule<'a> {
    effect: Effect,
    place: PathBuf,
    file: &'a Path,
}

struct Planner<'a> {
    root: &'a Path,
    survey: &'a Survey,
    rules: Vec<Rule<'a>>,
}

fn with_slashes(path: &Path) -> String {
    path.iter().map(|name| name.to_string_lossy()).collect::<Vec<_>>().join("/")
}

/// What follows `folder` in `path`. IIS minds no letter case.
fn below(path: &Path, folder: &Path) -> Option<PathBuf> {
    let mut names = path.iter();
    folder
        .iter()
        .all(|name| names.next().is_some_and(|other| other.eq_ignore_ascii_case(name)))
        .then(|| names.collect())
}

impl Site {
    pub fn of(root: &Path, survey: &Survey) -> Self {
        let (mut rules, mut notes) = (Vec::new(), Vec::new());
        for file in &survey.web_configs {
            let folder = file.parent().unwrap_or(file);
            match std::fs::read(root.join(file))
                .map_err(|error| error.to_string())
                .and_then(|bytes| web_config::effects(&bytes))
            {
                Ok(effects) => rules.extend(effects.into_iter().map(|(location, effect)| Rule {
                    effect,
                    place: folder.join(location),
                    file,
                })),
                Err(cause) => {
                    notes.push(format!("{} is not carried over, because {cause}. Look for what it hides.", shown(file)))
                }
            }
        }
        let planner = Planner { root, survey, rules };
        let mut folders = Vec::new();
        let has_shared_files = planner.find_apps(Path::new(""), &mut folders);
        let has_start_page = planner.start_page(Path::new("")).is_some();
        if folders.is_empty() && !has_start_page {
            notes.push("The folder has no start page, such as index.html. Name it in frontend.index.".into());
        }
        if folders.is_empty() || has_start_page || has_shared_files {
            folders.insert(0, PathBuf::new());
        }
        let mut taken = HashSet::new();
        let apps: Vec<_> = folders.iter().map(|folder| planner.app(folder, &mut taken)).collect();
        notes.extend(planner.left_behind(&folders));
        if let [first, ..] = &survey.server_pages[..] {
            let count = survey.server_pages.len();
            notes.push(format!(
                "Pages that need a web server to run them are withheld: {count}, such as {}. \
                 If an app needs them, leave it on its server and give it `upstream` in place of `dir`.",
                shown(first)
            ));
        }
        Self { apps, notes }
    }
}

impl Planner<'_> {
    /// The rules for `folder`, the nearest first.
    fn rules_for(&self, folder: &Path) -> Vec<&Rule<'_>> {
        let mut rules: Vec<_> = self.rules.iter().filter(|rule| below(folder, &rule.place).is_some()).collect();
        rules.sort_by_key(|rule| std::cmp::Reverse(rule.place.iter().count()));
        rules
    }

    fn start_page(&self, folder: &Path) -> Option<String> {
        let rules = self.rules_for(folder);
        let listed = rules
            .iter()
            .filter_map(|rule| if let Effect::StartPage(name) = &rule.effect { Some(&**name) } else { None });
        let is_served = |name: &&str| !name.contains(['/', '\\']) && withheld::by_name(&name.to_lowercase()).is_none();
        let exists = |name: &&str| child(&self.root.join(folder), name).is_some_and(|page| page.is_file());
        listed.chain(INDEX_FILES).filter(is_served).find(exists).map(String::from)
    }

    /// Whether a rule above `folder` hides it.
    fn is_hidden(&self, folder: &Path) -> bool {
        self.rules_for(folder).iter().any(|rule| {
            let Effect::Hides(pattern) = &rule.effect else { return false };
            let glob = globset::GlobBuilder::new(pattern).case_insensitive(true).build();
            pattern.is_empty()
                || glob.is_ok_and(|glob| {
                    below(folder, &rule.place).is_some_and(|rest| glob.compile_matcher().is_match(rest))
                })
        })
    }

    /// Adds the apps below `folder`, and tells whether it has anything else to serve.
    fn find_apps(&self, folder: &Path, apps: &mut Vec<PathBuf>) -> bool {
        // Inside an app, a folder with a start page is more often its help than another app.
        let is_in_app = self.start_page(folder).is_some();
        let stands_alone = |inner: &Path| {
            self.root.join(inner).is_symlink()
                || self.survey.naming_folders.contains(inner)
                || self.rules.iter().any(|rule| below(&rule.place, inner).is_some_and(|rest| rest.iter().count() == 0))
        };
        let entries = self.root.join(folder).read_dir().into_iter().flatten().flatten();
        let mut has_more = false;
        for (name, is_folder) in
            entries.map(|entry| (entry.file_name(), entry.path().is_dir())).collect::<BTreeMap<_, _>>()
        {
            let (inner, name) = (folder.join(&name), name.to_string_lossy().to_lowercase());
            if withheld::by_name(&name).is_some() || IIS_FILES.contains(&&*name) || self.is_hidden(&inner) {
                continue;
            }
            let may_be_app = is_folder && inner.to_str().is_some() && local_path(&with_slashes(&inner)).is_ok();
            if may_be_app && self.start_page(&inner).is_some() && (!is_in_app || stands_alone(&inner)) {
                apps.push(inner);
            } else if may_be_app && !is_in_app && inner.iter().count() < MAX_APP_DEPTH {
                has_more |= self.find_apps(&inner, apps);
            } else {
                has_more = true;
            }
        }
        has_more
    }

    fn app(&self, folder: &Path, taken: &mut HashSet<String>) -> ProposedApp {
        let mut app = ProposedApp { dir: self.root.iter().chain(folder).collect(), ..ProposedApp::default() };
        if folder.iter().count() > 0 {
            app.path = format!("/{}", with_slashes(folder));
            let stem = names::plain(&app.path);
            app.name = names::claim(if stem.is_empty() { "app" } else { &stem }, taken);
        }
        app.index = self.start_page(folder).filter(|name| !name.eq_ignore_ascii_case(INDEX_FILES[0]));
        for rule in &self.rules {
            let (inside, is_above) = (below(&rule.place, folder), below(folder, &rule.place).is_some());
            let place = inside.filter(|_| !is_above).map(|place| globset::escape(&with_slashes(&place)));
            match (&rule.effect, place) {
                (Effect::Hides(pattern), Some(place)) => {
                    _ = app.hide.insert(format!("{place}/{pattern}").trim_matches('/').into())
                }
                (Effect::Hides(pattern), None) if is_above => {
                    _ = app.hide.insert(if pattern.is_empty() { "*".into() } else { pattern.clone() })
                }
                (Effect::Restricts, Some(place)) => _ = app.hide.insert(place),
                (Effect::Restricts, None) => app.was_restricted |= is_above,
                _ => app.fallback |= self.is_fallback_of(rule, folder),
            }
        }
        app
    }

    fn is_fallback_of(&self, rule: &Rule, folder: &Path) -> bool {
        let Effect::Fallback(address) = &rule.effect else { return false };
        let page = address.split('?').next().and_then(|path| path.rsplit('/').next()).unwrap_or_default();
        let is_start_page =
            self.start_page(folder).is_some_and(|start| !page.contains('.') || page.eq_ignore_ascii_case(&start));
        is_start_page && below(&rule.place, folder).is_some_and(|rest| rest.iter().count() == 0)
    }

    fn left_behind(&self, apps: &[PathBuf]) -> impl Iterator<Item = String> {
        let mut by_file = BTreeMap::<_, BTreeSet<_>>::new();
        for rule in &self.rules {
            let is_for_app = apps.iter().any(|app| below(app, &rule.place).is_some());
            let what = match &rule.effect {
                Effect::Other(what) => what.replace(char::is_control, " "),
                Effect::Restricts if is_for_app => "who may come in; give the app an `allow` list".into(),
                Effect::Restricts => format!("who may open {}, which is now hidden", shown(&rule.place)),
                Effect::Fallback(_) if !apps.iter().any(|app| self.is_fallback_of(rule, app)) => {
                    "its page for missing files".into()
                }
                Effect::NeedsSignIn => {
                    format!("that /{} needs a sign-in, so keep it out of any public app", shown(&rule.place))
                }
                Effect::StartPage(name) if name.contains(['/', '\\']) => "a start page in another folder".into(),
                Effect::StartPage(_) if !is_for_app => format!("the start page of {}", shown(&rule.place)),
                _ => continue,
            };
            by_file.entry(rule.file).or_default().insert(what);
        }
        by_file
            .into_iter()
            .map(|(file, all)| format!("Not carried over from {}: {}.", shown(file), Vec::from_iter(all).join("; ")))
    }
}
