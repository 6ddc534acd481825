//! Serves the folder's files. A file takes one way through the filter, and what comes out is kept if it is short.

use std::{
    borrow::Cow,
    fs::File,
    io,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant, UNIX_EPOCH},
};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use http_body_util::BodyExt;
use percent_encoding::percent_decode_str;
use tokio::runtime::Handle;

use super::{filter::FileFilter, folder};
use crate::{
    crypto::hash_text,
    gateway::{
        Gateway,
        file_cache::{FileVersion, Found, Lookup, Prepared, ReplyKey},
    },
    http::{
        Body, CallerId, Kind, Problem, Response,
        budget::charged,
        conditions, headers,
        reply_memory::ReplyMemory,
        threads::{APP_FILES, ThreadPermit},
    },
    rewrite::document::Reader,
    system::read_range,
};

/// How long a changed file may go unnoticed.
const RECHECK_AFTER: Duration = Duration::from_secs(1);
/// A longer file is streamed from the disk.
const MAX_KEPT_LEN: u64 = 8 << 20;
const READ_AT_ONCE: u64 = 64 << 10;

/// [`folder::find`], asked about once a second for a path that exists. `path` lies below the app's own.
pub async fn find(gateway: &Gateway, caller: CallerId, app: usize, path: &str) -> Option<Found> {
    let (lookups, app) = (&gateway.files.lookups, &gateway.config.apps[app]);
    let key = if app.path.is_empty() { Cow::from(path) } else { [&app.path, path].concat().into() };
    let known = || lookups.get(&*key).filter(|lookup| lookup.made_at.elapsed() < RECHECK_AFTER);
    if let Some(lookup) = known() {
        return Some(lookup.found);
    }
    let look_up = async {
        let thread = APP_FILES.permit(caller).await;
        // Another request may have looked during the wait.
        if let Some(lookup) = known() {
            return Some(lookup.found);
        }
        let (config, app, made_at) = (gateway.config.clone(), app.clone(), Instant::now());
        let path = percent_decode_str(path).decode_utf8_lossy().into_owned();
        let found = thread.run(move || folder::find(&config, &app, &path)).await.ok()??;
        lookups.insert(key.to_string(), Lookup { made_at, found: found.clone() });
        Some(found)
    };
    Box::pin(look_up).await
}

pub async fn serve(
    gateway: &Arc<Gateway>,
    (method, request): (&Method, &HeaderMap),
    mut key: ReplyKey,
    memory: &mut ReplyMemory<'_>,
) -> Result<Response, Problem> {
    if !matches!(*method, Method::GET | Method::HEAD) {
        return Err(Problem::wrong_method("GET, HEAD"));
    }
    // A range counts the bytes of the plain file.
    key.variant.takes_gzip &= !request.contains_key(header::RANGE);
    let (caller, variant) = (memory.caller(), key.variant);
    let room = || MAX_KEPT_LEN.min(gateway.process.file_memory.available_permits() as u64);
    let is_worth_preparing = || key.file.length <= room() || request.contains_key(header::RANGE);
    let prepared = match gateway.files.prepared.get(&key) {
        None if is_worth_preparing() => Box::pin(prepare_once(gateway, &key, caller)).await,
        known => known,
    };
    let has_ranges = match prepared.as_deref() {
        Some(Prepared::InMemory { headers, body }) => {
            let (reply, part) = conditions::answer(method, request, headers.clone(), body.len() as u64);
            return Ok(reply.map(|_| body.slice(part.start as usize..part.end as usize).into()));
        }
        Some(Prepared::OnDisk { is_changed }) => !is_changed,
        // Nothing says that the text is unchanged.
        None => !request.contains_key(header::RANGE),
    };

    let from_disk = async {
        let (file, version) = APP_FILES.run(caller, move || open(&key.file)).await.flatten().map_err(unreadable)?;
        let (filter, mut headers) = (FileFilter::new(gateway, variant), describe(&version));
        filter.mark(&mut headers);
        if !has_ranges {
            headers.remove(header::ACCEPT_RANGES);
        }
        let (mut reply, part) = conditions::answer(method, request, headers, version.length);
        if reply.status().is_success() {
            reply.headers_mut().insert(header::CONTENT_LENGTH, (part.end - part.start).into());
            *reply.body_mut() = stream(file, part, Some(caller));
        }
        // A HEAD is filtered too, so that it reports the true length.
        if reply.status() == StatusCode::OK { filter.edit(reply, Reader::Client(memory)).await } else { Ok(reply) }
    };
    Box::pin(from_disk).await
}

fn unreadable(error: io::Error) -> Problem {
    match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied => Problem::not_found(),
        kind => Problem::new(Kind::Internal, "arcgate cannot read this file just now.").detail(kind.to_string()),
    }
}

/// The file may have changed since it was found.
fn open(found: &FileVersion) -> io::Result<(File, FileVersion)> {
    let file = File::open(&found.path)?;
    let version = FileVersion::new(&found.path, &file.metadata()?);
    Ok((file, version))
}

/// The headers of the file as it is on the disk.
fn describe(file: &FileVersion) -> HeaderMap {
    let kind = mime_guess::from_path(&file.path).first_raw().unwrap_or("application/octet-stream");
    let mut headers = HeaderMap::from_iter([
        (header::CONTENT_TYPE, HeaderValue::from_static(kind)),
        (header::ACCEPT_RANGES, HeaderValue::from_static("bytes")),
        // Cached, but checked each time: a deployment shows at once, and an ended session leads to the sign-in.
        (header::CACHE_CONTROL, HeaderValue::from_static("no-cache")),
    ]);
    // An HTTP date must lie between the years 1970 and 9999.
    let age = file.modified.and_then(|at| at.duration_since(UNIX_EPOCH).ok()).filter(|age| age.as_secs() < 1 << 37);
    let tag = format!("\"{:x}-{:x}-{:x}\"", age.unwrap_or_default().as_nanos(), file.length, file.identity);
    headers.insert(header::ETAG, headers::value(tag));
    if let Some(age) = age {
        headers.insert(header::LAST_MODIFIED, headers::value(httpdate::fmt_http_date(UNIX_EPOCH + age)));
    }
    headers
}

/// Reads on `caller`'s share of the threads. Without a caller, this is a blocking thread already.
fn stream(file: File, part: Range<u64>, caller: Option<CallerId>) -> Body {
    let length = part.end - part.start;
    let chunks = futures_util::stream::try_unfold((file, part), move |(mut file, part)| async move {
        if part.is_empty() {
            return Ok(None);
        }
        let end = part.end.min(part.start + READ_AT_ONCE);
        let read = move || read_range(&mut file, part.start..end).map(|chunk| (chunk, (file, end..part.end)));
        Ok(Some(match caller {
            Some(caller) => APP_FILES.run(caller, read).await??,
            None => read()?,
        }))
    });
    Body::stream(chunks).of_length(length)
}

/// Work begins only once its caller has a thread, so none is done for callers who have left. None if it fails.
async fn prepare_once(gateway: &Arc<Gateway>, key: &ReplyKey, caller: CallerId) -> Option<Arc<Prepared>> {
    let flights = &gateway.files.flights;
    let flight = match flights.under_way(key) {
        Some(flight) => flight,
        None => {
            let thread = APP_FILES.permit(caller).await;
            flights.join(key.clone(), || prepare_and_keep(gateway.clone(), key.clone(), thread))
        }
    };
    flight.outcome().await?
}

async fn prepare_and_keep(gateway: Arc<Gateway>, key: ReplyKey, thread: ThreadPermit) -> Option<Arc<Prepared>> {
    // Another flight may have ended since the cache was asked.
    if let Some(prepared) = gateway.files.prepared.get(&key) {
        return Some(prepared);
    }
    let work = move || {
        let prepared = Arc::new(Handle::current().block_on(prepare(&gateway, &key))?);
        // A short file that found no room may find some later.
        if matches!(*prepared, Prepared::InMemory { .. }) || key.file.length > MAX_KEPT_LEN {
            gateway.files.prepared.insert(key, prepared.clone());
        }
        Some(prepared)
    };
    thread.run(work).await.ok()?
}

async fn prepare(gateway: &Gateway, ReplyKey { file, variant }: &ReplyKey) -> Option<Prepared> {
    // What is kept must be the version that it is kept for, which a rollback can bring back.
    let (mut file, version) = open(file).ok().filter(|(_, version)| version == &**file)?;
    let (filter, mut reply) = (FileFilter::new(gateway, *variant), Response::default());
    *reply.headers_mut() = describe(&version);
    let room = u32::try_from(version.length).ok().filter(|_| version.length <= MAX_KEPT_LEN);
    let Some(mut room) =
        room.and_then(|length| gateway.process.file_memory.clone().try_acquire_many_owned(length).ok())
    else {
        let is_changed = filter.changes(reply.map(|_| stream(file, 0..version.length, None))).await.ok()?;
        return Some(Prepared::OnDisk { is_changed });
    };
    let content = read_range(&mut file, 0..version.length).ok()?;
    // Unlike one made of the file's date, this tag is the same on every replica.
    reply.headers_mut().insert(header::ETAG, headers::value(format!("\"{:.22}\"", hash_text(&content))));
    filter.mark(reply.headers_mut());
    let (head, body) = filter.edit(reply.map(|_| content.into()), Reader::Cache).await.ok()?.into_parts();
    // A page without a tag has a nonce, which must be new each time.
    head.headers.get(header::ETAG)?;
    let body: Bytes = body.collect().await.ok()?.to_bytes();
    let room = room.split(body.len()).unwrap_or(room);
    Some(Prepared::InMemory { headers: head.headers, body: charged(body, room) })
}
