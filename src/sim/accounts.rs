//! Users, the tokens they hold, and which token is good where.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use super::call::Call;
use super::constants::{API_KEY, API_KEY_USER, PASSWORD, SECRET_MARKER};
use super::urls::Server;

const WRONG_PASSWORDS_BEFORE_LOCK_OUT: u32 = 5;

/// Who accepts a token.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Portal,
    Server(Server),
}

/// Where a token must come from.
#[derive(Clone)]
pub enum Binding {
    None,
    Referer(String),
    Address(IpAddr),
}

#[derive(Clone)]
pub struct Token {
    pub user: String,
    pub audience: Audience,
    pub binding: Binding,
    /// The sign-in that it stems from, whose revocation ends it.
    pub sign_in: Option<u64>,
}

impl Token {
    pub fn for_portal(user: &str, sign_in: Option<u64>) -> Self {
        Self { user: user.to_owned(), audience: Audience::Portal, binding: Binding::None, sign_in }
    }
}

#[derive(Clone)]
pub struct RefreshToken {
    pub user: String,
    pub sign_in: u64,
    /// What the sign-in asked for. The organisation's cap applies to each token as it is issued.
    pub asked_lifetime: Duration,
    pub lifetime: Duration,
    pub issued: Instant,
    pub expired: bool,
}

pub struct Code {
    pub user: String,
    pub redirect_uri: String,
    pub challenge: Option<String>,
    pub refresh_lifetime: Duration,
    pub issued: Instant,
}

#[derive(Default)]
pub struct Account {
    pub left_groups: bool,
    disabled: bool,
    wrong_passwords: u32,
}

struct Issued {
    token: Token,
    at: Instant,
    lifetime: Duration,
}

impl Issued {
    fn is_alive(&self) -> bool {
        self.at.elapsed() < self.lifetime
    }
}

#[derive(Default)]
pub struct Accounts {
    pub redirects: HashSet<String>,
    pub codes: HashMap<String, Code>,
    pub refresh_tokens: HashMap<String, RefreshToken>,
    tokens: HashMap<String, Issued>,
    accounts: HashMap<String, Account>,
    sign_ins: u64,
}

impl Accounts {
    pub fn account(&mut self, name: &str) -> &mut Account {
        self.accounts.entry(name.to_owned()).or_default()
    }

    pub fn log_in(&mut self, name: &str, password: &str) -> bool {
        if !user_exists(name) {
            return false;
        }
        let account = self.account(name);
        if account.disabled || account.wrong_passwords >= WRONG_PASSWORDS_BEFORE_LOCK_OUT {
            return false;
        }
        let right = password == PASSWORD;
        account.wrong_passwords = if right { 0 } else { account.wrong_passwords + 1 };
        right
    }

    pub fn disable(&mut self, name: &str) {
        self.account(name).disabled = true;
        self.tokens.retain(|_, issued| issued.token.user != name);
        self.refresh_tokens.retain(|_, token| token.user != name);
        self.codes.retain(|_, code| code.user != name);
    }

    pub fn next_sign_in(&mut self) -> u64 {
        self.sign_ins += 1;
        self.sign_ins
    }

    pub fn issue(&mut self, token: Token, lifetime: Duration) -> String {
        // Sweeping only when the map is about to grow keeps a long run flat at little cost.
        if self.tokens.len() == self.tokens.capacity() {
            self.tokens.retain(|_, issued| issued.is_alive());
            self.tokens.reserve(self.tokens.len());
        }
        let secret = new_secret("token", 210);
        let issued = Issued { token, at: Instant::now(), lifetime };
        self.tokens.insert(secret.clone(), issued);
        secret
    }

    pub fn issue_direct(&mut self, user: &str) -> String {
        self.issue(Token::for_portal(user, None), Duration::from_hours(24))
    }

    pub fn find(&self, secret: &str) -> Option<Token> {
        if secret == API_KEY {
            return Some(Token::for_portal(API_KEY_USER, None));
        }
        let issued = self.tokens.get(secret).filter(|issued| issued.is_alive());
        issued.map(|issued| issued.token.clone())
    }

    /// The token, if `at` accepts it when it comes with `call`.
    pub fn validate(&self, secret: &str, at: Audience, call: &Call) -> Option<Token> {
        let mut token = self.find(secret)?;
        if let Some(referer) = &call.switches.api_key_referer
            && secret == API_KEY
        {
            token.binding = Binding::Referer(referer.clone());
        }
        let takes_portal_tokens = match at {
            Audience::Portal | Audience::Server(Server::Hosted | Server::SecondHosted) => true,
            Audience::Server(Server::Federated) => call.switches.federated_accepts_portal_token,
            Audience::Server(Server::Standalone) => false,
        };
        let right_place = token.audience == at || (token.audience == Audience::Portal && takes_portal_tokens);
        let right_sender = match &token.binding {
            Binding::None => true,
            Binding::Referer(bound) => call.header("referer").is_some_and(|r| r.starts_with(bound)),
            Binding::Address(address) => *address == call.peer,
        };
        (right_place && right_sender).then_some(token)
    }

    /// Only what OAuth gave to a user can be revoked.
    pub fn revoke(&mut self, secret: &str) {
        if let Some(refresh_token) = self.refresh_tokens.remove(secret) {
            self.end_tokens_of(refresh_token.sign_in);
        } else if self.find(secret).is_some_and(|t| t.sign_in.is_some()) {
            self.tokens.remove(secret);
        }
    }

    pub fn end_tokens_of(&mut self, sign_in: u64) {
        self.tokens.retain(|_, issued| issued.token.sign_in != Some(sign_in));
    }

    pub fn expire_tokens(&mut self) {
        self.tokens.clear();
    }

    pub fn expire_server_tokens(&mut self) {
        self.tokens.retain(|_, issued| {
            matches!(issued.token.audience, Audience::Portal | Audience::Server(Server::Standalone))
        });
    }

    pub fn expire_refresh_tokens(&mut self) {
        for token in self.refresh_tokens.values_mut() {
            token.expired = true;
        }
    }
}

pub fn may_edit(user: &str) -> bool {
    !matches!(user, "viewer" | "outsider" | "")
}

fn user_exists(name: &str) -> bool {
    let number = name.strip_prefix("load");
    matches!(name, "editor" | "viewer" | "planner" | "outsider")
        || number.is_some_and(|number| number.parse::<u64>().is_ok())
}

/// Made of the characters that real tokens hold, trailing dots included.
pub fn new_secret(kind: &str, random_bytes: usize) -> String {
    let mut random = vec![0; random_bytes];
    aws_lc_rs::rand::fill(&mut random).expect("the system has a random source");
    let random = BASE64_URL_SAFE_NO_PAD.encode(random);
    format!("{SECRET_MARKER}-{kind}_{random}..")
}
