//! `oauth2/token` and `oauth2/revokeToken`.

use std::time::{Duration, Instant};

use aws_lc_rs::digest::{SHA256, digest};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use http::Method;
use serde_json::{Value, json};

use crate::sim::accounts::{Accounts, RefreshToken, Token, new_secret};
use crate::sim::call::Call;
use crate::sim::constants::{APP_USER, CLIENT_ID, CLIENT_SECRET};
use crate::sim::generate_token;
use crate::sim::reply::{HandlerResult, Reply, inject_fault};
use crate::sim::state::State;

const CODE_LIFETIME: Duration = Duration::from_mins(10);
const DEFAULT_APP_LIFETIME: Duration = Duration::from_mins(120);

pub async fn token(state: &State, call: &mut Call) -> HandlerResult {
    generate_token::receive_token_call(state, call).await?;
    let grant = call.param("grant_type").unwrap_or_default();
    check_client(call, grant)?;
    let reply = match grant {
        "authorization_code" => redeem_code(&mut state.accounts(), call)?,
        "refresh_token" => refresh(&mut state.accounts(), call, false)?,
        "exchange_refresh_token" if call.switches.swap_refresh_token => refresh(&mut state.accounts(), call, true)?,
        "client_credentials" => {
            let asked = call.expiration().unwrap_or(DEFAULT_APP_LIFETIME);
            let token = Token::for_portal(APP_USER, None);
            access_fields(&mut state.accounts(), call, token, asked)
        }
        _ => return Err(invalid(call, 400, "Invalid grant_type")),
    };
    state.recorder.count(|counts| match grant {
        "authorization_code" => counts.sign_ins += 1,
        "client_credentials" => counts.app_tokens += 1,
        _ => counts.refreshes += 1,
    });
    if grant == "exchange_refresh_token" {
        state.recorder.count(|counts| counts.swaps += 1);
        tokio::time::sleep(call.switches.swap_reply_delay).await;
        inject_fault(call.switches.swap_reply_fault, call).await?;
    }
    Ok(Reply::json(call, &reply))
}

pub async fn revoke(state: &State, call: &Call) -> HandlerResult {
    inject_fault(call.switches.revoke_fault, call).await?;
    let secret = call.param("auth_token").filter(|_| call.method == Method::POST);
    let secret = secret.ok_or_else(|| invalid(call, 400, "auth_token not specified"))?;
    if call.param("client_id") == Some(CLIENT_ID) && call.switches.revocation_succeeds {
        state.accounts().revoke(secret);
    }
    state.recorder.count(|counts| counts.revocations += 1);
    Ok(Reply::json(call, &json!({"success": call.switches.revocation_succeeds})))
}

fn check_client(call: &Call, grant: &str) -> Result<(), Reply> {
    if call.method != Method::POST {
        return Err(invalid(call, 405, "Only POST is supported"));
    }
    if call.param("client_id") != Some(CLIENT_ID) {
        return Err(error(call, 400, "invalid_client_id", "Invalid client_id"));
    }
    let is_refused = match call.param("client_secret") {
        Some(CLIENT_SECRET) => false,
        _ if grant == "client_credentials" => true,
        Some(_) => call.switches.check_secret,
        None => call.switches.require_secret,
    };
    match is_refused {
        true => Err(invalid(call, 400, "Invalid client_secret")),
        false => Ok(()),
    }
}

fn redeem_code(accounts: &mut Accounts, call: &Call) -> Result<Value, Reply> {
    let code = accounts.codes.remove(call.param("code").unwrap_or_default());
    let code = code.ok_or_else(|| invalid(call, 400, "Invalid authorization code"))?;
    if call.switches.code_expired || code.issued.elapsed() > CODE_LIFETIME {
        return Err(invalid(call, 400, "code expired"));
    }
    if call.param("redirect_uri") != Some(&code.redirect_uri) {
        return Err(invalid(call, 400, "Invalid redirect_uri"));
    }
    let proof = call
        .param("code_verifier")
        .filter(|verifier| (43..=128).contains(&verifier.len()))
        .map(|verifier| BASE64_URL_SAFE_NO_PAD.encode(digest(&SHA256, verifier.as_bytes())));
    if proof != code.challenge {
        return Err(invalid(call, 400, "Invalid PKCE code_verifier"));
    }
    let grant = RefreshToken {
        user: code.user,
        sign_in: accounts.next_sign_in(),
        asked_lifetime: code.refresh_lifetime,
        lifetime: code.refresh_lifetime,
        issued: Instant::now(),
        expired: false,
    };
    Ok(user_fields(accounts, call, grant, true))
}

fn refresh(accounts: &mut Accounts, call: &Call, is_exchange: bool) -> Result<Value, Reply> {
    if is_exchange {
        let uri = call.param("redirect_uri");
        let uri = uri.ok_or_else(|| invalid(call, 400, "redirect_uri not specified"))?;
        if !accounts.redirects.contains(uri) {
            return Err(invalid(call, 400, "Invalid redirect_uri"));
        }
    }
    let secret = call.param("refresh_token").unwrap_or_default();
    let grant = accounts.refresh_tokens.get(secret).cloned();
    let grant = grant.ok_or_else(|| invalid(call, 498, "Invalid refresh_token"))?;
    if grant.expired || grant.issued.elapsed() >= grant.lifetime {
        return Err(invalid(call, 498, "refresh_token expired"));
    }
    if is_exchange && call.switches.swap_refused_for.as_ref() == Some(&grant.user) {
        return Err(invalid(call, 400, "User account is disabled"));
    }
    if is_exchange || call.switches.refresh_ends_earlier_tokens {
        accounts.end_tokens_of(grant.sign_in);
    }
    let rotates = is_exchange || call.switches.rotate_refresh_token;
    if rotates {
        accounts.refresh_tokens.remove(secret);
    }
    Ok(user_fields(accounts, call, grant, rotates))
}

fn user_fields(accounts: &mut Accounts, call: &Call, mut grant: RefreshToken, with_refresh_token: bool) -> Value {
    let token = Token::for_portal(&grant.user, Some(grant.sign_in));
    let mut fields = access_fields(accounts, call, token, Duration::MAX);
    fields["username"] = grant.user.as_str().into();
    if with_refresh_token {
        let secret = new_secret("refresh", 240);
        grant.lifetime = grant.asked_lifetime.min(call.switches.max_refresh_lifetime);
        fields["ssl"] = call.origin.starts_with("https").into();
        fields["refresh_token"] = secret.as_str().into();
        if call.switches.report_refresh_lifetime {
            fields["refresh_token_expires_in"] = grant.lifetime.as_secs().into();
        }
        grant.issued = Instant::now();
        accounts.refresh_tokens.insert(secret, grant);
    }
    fields
}

fn access_fields(accounts: &mut Accounts, call: &Call, token: Token, asked: Duration) -> Value {
    let lifetime = asked.min(call.switches.token_lifetime);
    json!({
        "access_token": accounts.issue(token, lifetime),
        "expires_in": call.switches.reported_expires_in.unwrap_or(lifetime.as_secs()),
    })
}

fn invalid(call: &Call, code: u16, description: &str) -> Reply {
    error(call, code, "invalid_request", description)
}

fn error(call: &Call, code: u16, kind: &str, description: &str) -> Reply {
    let error = json!({
        "code": code,
        "error": kind,
        "error_description": description,
        "message": description,
        "details": [],
    });
    Reply::json(call, &json!({"error": error}))
}
