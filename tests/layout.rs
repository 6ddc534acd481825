//! Imports point one way: down the list in `lib.rs`, and without a cycle between the files of a folder.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// A file's code, up to its unit tests.
fn code(file: &Path) -> String {
    let text = std::fs::read_to_string(file).unwrap();
    let lines = text.lines().take_while(|line| !line.starts_with("mod tests {"));
    lines.filter(|line| !line.trim_start().starts_with("//")).collect()
}

/// The first names after each `prefix`, such as `a` and `c` for `crate::{a::b, c}`.
fn names_after(code: &str, prefix: &str) -> BTreeSet<String> {
    let name = |text: &str| {
        text.trim_start().chars().take_while(|letter| letter.is_alphanumeric() || *letter == '_').collect()
    };
    let mut names = BTreeSet::new();
    for path in code.split(prefix).skip(1) {
        names.insert(name(path));
        let mut depth = 0;
        for (at, letter) in path.char_indices() {
            depth += i32::from(letter == '{') - i32::from(letter == '}');
            match (depth, letter) {
                (0, _) => break,
                (1, '{' | ',') => drop(names.insert(name(&path[at + 1..]))),
                _ => {}
            }
        }
    }
    names
}

fn sources(folder: &Path) -> impl Iterator<Item = std::path::PathBuf> {
    let files = walkdir::WalkDir::new(folder)
        .into_iter()
        .filter_entry(|entry| !entry.file_name().to_string_lossy().starts_with("tests"));
    files.map(|entry| entry.unwrap().into_path()).filter(|path| path.extension().is_some_and(|it| it == "rs"))
}

#[test]
fn a_module_imports_only_those_below_it() {
    let src = Path::new(ROOT).join("src");
    let lib = std::fs::read_to_string(src.join("lib.rs")).unwrap();
    let order: Vec<_> = lib.lines().filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';')).collect();
    let mut imports = 0;
    for file in sources(&src) {
        let module = Path::new(file.strip_prefix(&src).unwrap().iter().next().unwrap()).file_stem().unwrap();
        let Some(own) = order.iter().position(|name| *name == module) else { continue };
        for name in names_after(&code(&file), "crate::") {
            assert!(!order[..own].contains(&&*name), "{} imports {name}, which is above it", file.display());
            imports += 1;
        }
    }
    assert!(imports > 100);
}

/// Whether code names anything outside the simulator. `depth` is how many modules below `sim` it lies.
fn leaves_simulator(code: &str, depth: usize) -> bool {
    let is_foreign = |name: &String| !name.is_empty() && name != "sim";
    names_after(code, "crate::").iter().any(is_foreign) || code.contains(&"super::".repeat(depth + 1))
}

/// With code in common, the simulator would repeat the proxy's mistakes instead of showing them.
#[test]
fn the_simulator_imports_nothing_of_the_proxy() {
    let sim = Path::new(ROOT).join("src/sim");
    let files: Vec<_> = sources(&sim).collect();
    assert!(files.len() > 10);
    for file in files {
        let depth = file.strip_prefix(&sim).unwrap().iter().filter(|name| *name != "mod.rs").count();
        assert!(!leaves_simulator(&code(&file), depth), "{} imports from the proxy", file.display());
    }
}

#[test]
fn each_spelling_of_an_import_from_the_proxy_is_noticed() {
    for code in
        ["use crate::http::form;", "use crate::{sim::util, clock};", "crate::clock::now()", "use super::super::*;"]
    {
        assert!(leaves_simulator(code, 1), "{code}");
    }
    assert!(!leaves_simulator("use crate::{sim::util}; use super::state;", 1));
}

#[test]
fn the_files_of_a_folder_form_no_cycle() {
    let root = Path::new(ROOT);
    let mut folders = BTreeMap::<_, BTreeMap<_, _>>::new();
    for file in sources(&root.join("src")).chain(sources(&root.join("benches/load"))) {
        let (folder, code) = (file.parent().unwrap(), code(&file));
        let own_path = match folder.strip_prefix(root.join("src")) {
            Ok(path) => path.iter().fold("crate::".to_owned(), |prefix, name| format!("{prefix}{}::", name.display())),
            Err(_) => "crate::".into(),
        };
        let mut names = names_after(&code, &own_path);
        names.extend(names_after(&code, "super::"));
        let name = file.file_stem().unwrap().to_string_lossy().into_owned();
        folders.entry(folder.to_owned()).or_default().insert(name, names);
    }
    for (folder, mut files) in folders {
        while let Some(leaf) = files.iter().find(|(_, names)| names.iter().all(|name| !files.contains_key(name))) {
            files.remove(&leaf.0.clone());
        }
        assert!(files.is_empty(), "a cycle in {} among {:?}", folder.display(), files.keys());
    }
}
