//! What must hold for any input to each parser. Property tests and fuzz targets share these.

pub mod bodies;
mod files;
mod pages;
pub mod replies;
mod requests;
mod web_map;

use std::sync::LazyLock;

use arcgate::internals::config::{Config, Flag, Sources};

pub fn named(name: &str) -> fn(&[u8]) {
    match name {
        "ber" => files::ber,
        "conditions" => requests::conditions,
        "cookie" => requests::cookie,
        "csp" => pages::csp,
        "detector" => replies::detector,
        "form" => bodies::form,
        "form_reader" => bodies::form_reader,
        "gzip_start" => replies::gzip_start,
        "import" => files::import,
        "init" => files::init,
        "inject" => pages::inject,
        "legacy" => requests::legacy,
        "multipart" => bodies::multipart,
        "path" => requests::path,
        "reply_head" => replies::reply_head,
        "return_to" => requests::return_to,
        "rewriter" => replies::rewriter,
        "web_map" => web_map::web_map,
        _ => panic!("no property is named {name}"),
    }
}

fn flags(settings: &[(&str, &str)]) -> Sources {
    let flags = settings.iter().map(|&(key, value)| Flag { name: "test", key: key.into(), value: value.into() });
    Sources { flags: flags.collect(), ..Sources::default() }
}

/// Settings with one public route.
fn config(more: &[(&str, &str)]) -> Config {
    let settings = [
        ("public_url", "http://maps.example/app"),
        ("cors.origins", "https://listed.example"),
        ("legacy.paths", "/proxy"),
        ("routes.a.upstream", "https://gis.example/server"),
        ("routes.a.credential", "none"),
        ("routes.a.access", "public"),
    ];
    Config::load(&flags(&[&settings, more].concat())).unwrap()
}

static CONFIG: LazyLock<Config> = LazyLock::new(|| config(&[("routes.a.path", "/a")]));

/// Whole, and in pieces of three sizes.
fn cuts(input: &[u8]) -> impl Iterator<Item = std::slice::Chunks<'_, u8>> {
    [usize::MAX, 1, 7, 2 + input.len() / 3].into_iter().map(|size| input.chunks(size))
}

#[track_caller]
fn same_for_all<T: PartialEq + std::fmt::Debug>(mut results: impl Iterator<Item = T>) -> T {
    let first = results.next().unwrap();
    results.for_each(|other| assert_eq!(first, other));
    first
}

fn contains(text: &[u8], part: &[u8]) -> bool {
    text.windows(part.len()).any(|window| window == part)
}
