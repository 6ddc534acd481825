//! What is stored for a session or a shared credential. These names are a stored format.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{
    arcgis::{Token, portal::Person},
    clock::Millis,
};

/// The audience of the token that the portal, or a stand-alone server, issues directly.
pub const ISSUER: &str = "";
/// Tokens handed to print services that are still looked for in their replies.
const MAX_LENT: usize = 8;
/// Clients can name servers, so the tokens for those must not grow a record without end.
const MAX_TOKENS_LEN: usize = 10 << 10;
/// The field names and numbers of one [`Issued`].
const ISSUED_OVERHEAD: usize = 110;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// None for a shared credential.
    pub sign_in: Option<SignIn>,
    pub last_used: Millis,
    /// One for each audience.
    pub tokens: Vec<Issued>,
    pub lent: Vec<Issued>,
    /// Until when a print may need the tokens, which an exchange would end. Older versions drop this and do not wait.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub lent_until: Millis,
    pub refusal: Option<Refusal>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct SignIn {
    pub person: Person,
    pub confirmed_at: Millis,
    pub refresh_token: Option<Token>,
    pub created_at: Millis,
    /// When the refresh token ends, or `max_age` if that comes first.
    pub expires_at: Millis,
    /// When the refresh token was last exchanged. Version 0.1 drops this, which only brings the next exchange forward.
    #[serde(rename = "swapped_at", default, skip_serializing_if = "Option::is_none")]
    pub exchanged_at: Option<Millis>,
    /// Set for a personal key.
    pub key_name: Option<Arc<str>>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Issued {
    /// [`ISSUER`], or a federated server's URL.
    pub audience: String,
    pub token: Token,
    /// Rises with each token for an audience. It is derived from the time, so that two replicas that
    /// cannot see each other still give different tokens different generations.
    pub generation: u64,
    pub issued_at: Millis,
    pub expires_at: Millis,
}

/// A shared credential's secret was refused, and is not tried again for now.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Refusal {
    /// The hash of that secret: another one may be tried at once.
    pub secret: String,
    pub until: Millis,
    pub message: String,
}

fn is_zero(moment: &Millis) -> bool {
    *moment == 0
}

impl SignIn {
    /// The whole life of the current refresh token.
    pub fn refresh_lifetime(&self) -> Millis {
        self.expires_at.saturating_sub(self.exchanged_at.unwrap_or(self.created_at))
    }

    /// Whether that end is later than the current one by more than rounding explains.
    pub fn would_gain_from(&self, end: Millis) -> bool {
        end > self.expires_at + self.refresh_lifetime() / 100
    }
}

impl Issued {
    pub fn first(audience: &str, token: Token, issued_at: Millis, lifetime: Millis) -> Self {
        Self { audience: audience.into(), token, generation: issued_at, issued_at, expires_at: issued_at + lifetime }
    }
}

impl Record {
    pub fn token(&self, audience: &str) -> Option<&Issued> {
        // `==` would call glibc's memcmp, which with AVX-512 stalls on the dangling pointer of an empty text.
        self.tokens.iter().find(|issued| issued.audience.bytes().eq(audience.bytes()))
    }

    pub fn generation(&self, audience: &str) -> u64 {
        self.token(audience).map_or(0, |issued| issued.generation)
    }

    /// Makes `issued` the successor of its audience's token.
    pub fn succeed(&mut self, issued: Issued) {
        let generation = self.tokens.iter().map(|known| known.generation + 1).fold(issued.generation, u64::max);
        self.set(Issued { generation, ..issued });
    }

    fn set(&mut self, issued: Issued) {
        match self.tokens.iter_mut().find(|known| known.audience == issued.audience) {
            Some(known) => *known = issued,
            None => self.tokens.push(issued),
        }
        let length = |issued: &Issued| issued.audience.len() + issued.token.expose_bytes().len() + ISSUED_OVERHEAD;
        while self.tokens.len() > 2 && self.tokens.iter().map(length).sum::<usize>() > MAX_TOKENS_LEN {
            let age = |at: &usize| (self.tokens[*at].audience == ISSUER, self.tokens[*at].generation);
            self.tokens.remove((0..self.tokens.len()).min_by_key(age).unwrap_or(0));
        }
    }

    pub fn lend(&mut self, issued: &Issued) {
        if !self.lent.contains(issued) {
            self.lent.push(issued.clone());
            self.lent.sort_by_key(|lent| std::cmp::Reverse(lent.expires_at));
            self.lent.truncate(MAX_LENT);
        }
    }

    /// Takes from `other` whatever is newer there. Merging in any order ends the same way, so
    /// replicas agree again after an outage or a failover without a rule about who wins.
    pub fn merge(&mut self, other: &Self) {
        let other_refreshed_later = other.generation(ISSUER) > self.generation(ISSUER);
        if let (Some(ours), Some(theirs)) = (&mut self.sign_in, &other.sign_in) {
            // An exchange ends every earlier refresh token, even one that a later refresh was still able to use.
            // Equal ends mean the same exchange, whose time version 0.1 may have dropped.
            let same_exchange = theirs.expires_at == ours.expires_at || theirs.exchanged_at == ours.exchanged_at;
            let theirs_is_newer =
                if same_exchange { other_refreshed_later } else { theirs.exchanged_at > ours.exchanged_at };
            if theirs_is_newer {
                ours.refresh_token.clone_from(&theirs.refresh_token);
                ours.expires_at = theirs.expires_at;
                ours.exchanged_at = theirs.exchanged_at;
            }
            if theirs.confirmed_at > ours.confirmed_at {
                ours.person = theirs.person.clone();
                ours.confirmed_at = theirs.confirmed_at;
            }
        }
        for issued in &other.tokens {
            if issued.generation > self.generation(&issued.audience) {
                self.set(issued.clone());
            }
        }
        other.lent.iter().for_each(|issued| self.lend(issued));
        self.lent_until = self.lent_until.max(other.lent_until);
        self.last_used = self.last_used.max(other.last_used);
        let until = |record: &Self| record.refusal.as_ref().map(|refusal| refusal.until);
        if until(other) > until(self) {
            self.refusal.clone_from(&other.refusal);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(refresh_token: &str, exchanged_at: Option<Millis>, expires_at: Millis, refreshed_at: Millis) -> Record {
        let person = Person { username: "editor".into(), full_name: String::new(), org_id: None, groups: Vec::new() };
        let sign_in = SignIn {
            person,
            confirmed_at: 0,
            refresh_token: Token::new(refresh_token),
            created_at: 0,
            expires_at,
            exchanged_at,
            key_name: None,
        };
        let tokens = vec![Issued::first(ISSUER, Token::new("access").unwrap(), refreshed_at, 10)];
        Record { sign_in: Some(sign_in), tokens, ..Record::default() }
    }

    #[test]
    fn a_merge_in_either_order_keeps_the_refresh_token_of_the_latest_exchange_whatever_the_clocks_say() {
        let cases = [
            (record("dead", None, 100, 75), record("new", Some(70), 170, 70)),
            (record("dead", Some(70), 170, 145), record("shorter", Some(140), 150, 140)),
            (record("dead", Some(70), 170, 70), record("rotated-by-version-0.1", None, 170, 80)),
        ];
        for (older, newer) in cases {
            for (mut ours, theirs) in [(older.clone(), &newer), (newer.clone(), &older)] {
                ours.merge(theirs);
                assert!(ours.sign_in == newer.sign_in);
            }
        }
    }
}
