//! The files under `/.well-known/` that anyone may fetch: ACME's challenges, and `security.txt`.

use std::{io::Read, path::Path, sync::Arc};

use bytes::Bytes;
use http::{Method, StatusCode};

use crate::{
    config::Config,
    http::{CallerId, Problem, Response, reply::own_reply, threads::APP_FILES},
    policy::withheld::OwnFiles,
};

/// Short enough to be held for anyone. A signed `security.txt` is a few kilobytes.
const MAX_LEN: u64 = 16 << 10;

/// Whether arcgate answers this path, as the client spelled it, from a folder.
pub fn covers(config: &Config, path: &str) -> bool {
    let Some(name) = path.strip_prefix("/.well-known/") else { return false };
    // RFC 8555, 8.3: a token is base64url. That also keeps out the web.config that win-acme writes beside it.
    let is_token = |token: &str| token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let is_known = name == "security.txt" || name.strip_prefix("acme-challenge/").is_some_and(is_token);
    is_known && roots(config).next().is_some()
}

fn roots(config: &Config) -> impl Iterator<Item = &Path> {
    let frontend = config.apps.first().filter(|app| app.path.is_empty()).and_then(|app| app.folder());
    config.challenge_dir.as_deref().into_iter().chain(frontend.map(|folder| &*folder.dir))
}

/// Nothing is remembered, because an authority asks for a challenge the moment that it has been written.
pub async fn serve(config: &Arc<Config>, caller: CallerId, method: &Method, path: &str) -> Result<Response, Problem> {
    if !matches!(*method, Method::GET | Method::HEAD) {
        return Err(Problem::wrong_method("GET, HEAD"));
    }
    let (config, path) = (config.clone(), path.trim_start_matches('/').to_owned());
    let read = move || roots(&config).find_map(|root| read(&config, root, &path));
    let content = APP_FILES.run(caller, read).await.ok().flatten().ok_or_else(Problem::not_found)?;
    Ok(own_reply(StatusCode::OK, "text/plain; charset=utf-8", content))
}

fn read(config: &Config, root: &Path, path: &str) -> Option<Bytes> {
    let root = root.canonicalize().ok()?;
    let real = root.join(path).canonicalize().ok()?;
    // A link may lead to a file of the same name, as in a ConfigMap, but not to one of the app's other files.
    let is_itself = real.starts_with(&root) && real.file_name() == Path::new(path).file_name() && real.is_file();
    if !is_itself || OwnFiles::of(config).contain(&root, &real) {
        return None;
    }
    let mut content = Vec::new();
    std::fs::File::open(real).ok()?.take(MAX_LEN + 1).read_to_end(&mut content).ok()?;
    (content.len() as u64 <= MAX_LEN).then(|| content.into())
}
