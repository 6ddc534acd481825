//! Puts one of arcgate's own errors in the form that its caller can read.

use std::net::IpAddr;

use http::{Method, StatusCode, Uri};

use crate::{
    gateway::{Call, Gateway, Worker},
    http::{
        Kind, Problem, Response, form,
        problem::ErrorFormat,
        reply::{JsonFormat, redirect},
    },
    policy::{origin::Purpose, path::CleanPath, return_to},
    telemetry::RequestLog,
};

pub fn reply(mut problem: Problem, call: &mut Call) -> Response {
    let (gateway, uri) = (call.gateway, &call.uri.clone());
    call.log.error = Some(problem.kind);
    // The details of a client's own mistake may repeat what it sent.
    let details =
        if problem.kind.is_fault() || problem.kind == Kind::WrongMethod { problem.details.clone() } else { Vec::new() };
    call.log.explain(problem.message, details);
    if problem.kind == Kind::NotFound {
        call.log_path(uri.path());
    }
    let login = format!("{}/_auth/login", gateway.config.public_url);
    let login_and_return = || format!("{login}?return_to={}", form::encode(deep_link(gateway, uri).as_bytes()));
    let sign_in = if call.fetch.is_page_load() && !call.is_auth_step { login_and_return() } else { login.clone() };
    if problem.kind == Kind::SignedOut {
        if problem.details.is_empty() && call.fetch.is_page_load() && !call.is_auth_step {
            return redirect(StatusCode::FOUND, sign_in);
        }
        problem.details.insert(0, login.clone());
    }
    let is_for_person = call.is_auth_step || matches!(call.fetch.purpose, Purpose::Page | Purpose::Frame);
    match call.json_format() {
        JsonFormat::Plain if is_for_person => {
            problem.details.retain(|detail| *detail != login);
            let helps = call.is_auth_step || problem.kind == Kind::SignedOut;
            problem.reply(ErrorFormat::Page { sign_in: helps.then_some(&sign_in), request_id: call.log.id() })
        }
        format => problem.reply(ErrorFormat::Json(format)),
    }
}

/// The page to come back to after signing in: as much of this one's address as can be carried.
fn deep_link(gateway: &Gateway, uri: &Uri) -> String {
    let Ok(path) = CleanPath::parse(uri.path()) else { return String::new() };
    let page = [gateway.config.public_url.path(), &path.raw_after(gateway.router.own_depth(&path))].concat();
    let candidates = [uri.query().map(|query| format!("{page}?{query}")), Some(page)];
    let is_valid = |link: &String| return_to::resolve(link, &gateway.config.public_url, &[]).is_some();
    candidates.into_iter().flatten().find(is_valid).unwrap_or_default()
}

/// hyper has answered such a request itself.
pub fn log_unreadable(worker: &Worker, peer: IpAddr, error: &hyper::Error) {
    let cause = error.to_string();
    let (kind, status) = match error.is_parse_too_large() {
        // hyper has one predicate for a long URL and a long head, and tells them apart only in its text.
        true if cause.contains("URI") => (Kind::UrlTooLong, StatusCode::URI_TOO_LONG),
        true => (Kind::BadRequest, StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE),
        false => (Kind::BadRequest, StatusCode::BAD_REQUEST),
    };
    let mut log = RequestLog::new(worker.next_request_id(), peer, Method::from_bytes(b"-").unwrap_or_default());
    log.status = Some(status);
    log.error = Some(kind);
    log.explain("The request cannot be read.", vec![cause]);
    worker.gateway.process.recorder.record(&mut log);
}
