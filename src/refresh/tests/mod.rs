//! Three replicas on one store, before a portal that notes every needless refresh.

mod failover;
mod interleavings;

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use async_trait::async_trait;
use tokio::time::sleep;

use super::{source::MintError, *};
use crate::{
    arcgis::{
        Token,
        portal::{CallError, Grant, Person},
    },
    clock::{self, MINUTE},
    config::{BaseUrl, Secret},
    crypto::random_text,
    http::Kind,
    session::{
        Key, Lifetime, SessionId, Sessions,
        record::{ISSUER, Issued, Record, Refusal, SignIn},
        seal::Sealer,
    },
    store::Store,
    system::lock,
};

#[derive(Default)]
struct FakePortal(Mutex<PortalState>);

#[derive(Default)]
struct PortalState {
    /// The number of the newest token, which alone may be valid.
    newest: usize,
    has_expired: bool,
    latency: u64,
    fails: bool,
    calls_under_way: usize,
    breaches: Vec<&'static str>,
}

fn token(number: usize) -> Token {
    Token::new(&number.to_string()).unwrap()
}

#[async_trait]
impl Source for FakePortal {
    fn kind(&self) -> &'static str {
        "user"
    }

    fn portal(&self) -> Option<&BaseUrl> {
        None
    }

    async fn mint(&self, record: &Record, _: Option<&Refusal>) -> Result<Grant, MintError> {
        let (latency, fails) = {
            let state = &mut *lock(&self.0);
            let presented = record.sign_in.as_ref().and_then(|sign_in| sign_in.refresh_token.clone());
            state.breaches.extend((state.calls_under_way > 0).then_some("two refreshes at once"));
            state.breaches.extend((!state.has_expired).then_some("a refresh of a good token"));
            state.breaches.extend((presented != Some(token(state.newest))).then_some("a used-up refresh token"));
            state.calls_under_way += 1;
            (state.latency, state.fails)
        };
        sleep(Duration::from_millis(latency)).await;
        let state = &mut *lock(&self.0);
        state.calls_under_way -= 1;
        if fails {
            return Err(MintError::Unavailable("down".into()));
        }
        state.newest += 1;
        state.has_expired = false;
        Ok(Grant {
            token: token(state.newest),
            lifetime: 30 * MINUTE,
            refresh_token: Some(token(state.newest)),
            refresh_lifetime: None,
        })
    }

    async fn server_token(&self, _: &Token, _: &str) -> Result<Grant, CallError> {
        Err(CallError::Unavailable("no server is federated".into()))
    }
}

type Replica = (Arc<Sessions>, Arc<Coordinator>);

/// With one person, who signed in a minute ago.
async fn replicas(store: Arc<dyn Store>) -> ([Replica; 3], Key) {
    let (secret, day) = (Secret::new(&random_text()), Duration::from_hours(24));
    let lifetime = Lifetime::new(day, day);
    let replicas: [Replica; 3] = std::array::from_fn(|_| {
        let sessions = Sessions::new(store.clone(), Sealer::new(secret.clone()).unwrap(), lifetime, lifetime);
        (sessions.clone(), Coordinator::new(sessions, Arc::default(), Duration::from_secs(30)))
    });
    let (key, then) = (SessionId::generate(false).key(), clock::now() - MINUTE);
    let person = Person { username: "editor".into(), full_name: String::new(), org_id: None, groups: Vec::new() };
    let sign_in = SignIn {
        person,
        confirmed_at: then,
        refresh_token: Some(token(0)),
        created_at: then,
        expires_at: then + 60 * MINUTE,
        exchanged_at: None,
        key_name: None,
    };
    let tokens = vec![Issued::first(ISSUER, token(0), then, 30 * MINUTE)];
    let record = Record { sign_in: Some(sign_in), last_used: then, tokens, ..Record::default() };
    replicas[0].0.create(key, record).await.unwrap();
    (replicas, key)
}

async fn begin<'a>(
    (sessions, coordinator): &'a Replica,
    portal: &Arc<FakePortal>,
    key: Key,
) -> Result<TokenUse<'a>, Kind> {
    let entry = sessions.find(key, clock::now()).await.unwrap().ok_or(Kind::SignedOut)?;
    let token_key = TokenKey { entry, source: portal.clone(), server: None };
    TokenUse::begin(coordinator, token_key, ServiceId::of("parks"), clock::now()).await.map_err(|problem| problem.kind)
}
