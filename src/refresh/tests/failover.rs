//! Which token a request's last send gets, while replicas store what a failover lost.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::*;
use crate::{
    clock::SECOND,
    store::{Expiring, Memory, Page, StoreError},
};

#[derive(Default)]
struct FailingOver {
    memory: Memory,
    epoch: AtomicU64,
}

#[async_trait]
impl Store for FailingOver {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        self.memory.get(key).await
    }

    async fn compare_and_set(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        new: Option<Expiring<'_>>,
    ) -> Result<bool, StoreError> {
        self.memory.compare_and_set(key, expected, new).await
    }

    async fn delete(&self, key: &str) -> Result<(), StoreError> {
        self.memory.delete(key).await
    }

    async fn recently_deleted(&self) -> Result<Vec<String>, StoreError> {
        self.memory.recently_deleted().await
    }

    async fn page(&self, prefix: &str, from: Option<String>) -> Result<Page, StoreError> {
        self.memory.page(prefix, from).await
    }

    async fn sweep(&self) -> Result<(), StoreError> {
        self.memory.sweep().await
    }

    fn epoch(&self) -> u64 {
        self.epoch.load(Relaxed)
    }
}

/// Every token so far is dead.
async fn just_failed_over() -> ([Replica; 3], Key, Arc<FakePortal>) {
    let (store, portal) = (Arc::<FailingOver>::default(), Arc::<FakePortal>::default());
    let (replicas, key) = replicas(store.clone()).await;
    store.epoch.store(1, Relaxed);
    for (sessions, _) in &replicas {
        sessions.watch().await.unwrap();
    }
    lock(&portal.0).has_expired = true;
    (replicas, key, portal)
}

/// Stores a token that the replica obtained during the outage.
async fn bring_back((sessions, _): &Replica, key: Key, number: usize) {
    let entry = sessions.find(key, clock::now()).await.unwrap().unwrap();
    let issued = Issued::first(ISSUER, token(number), clock::now() - SECOND, 30 * MINUTE);
    sessions.sync(&entry).await.unwrap();
    entry.update(|record| record.succeed(issued.clone()));
    sessions.sync(&entry).await.unwrap();
}

#[tokio::test]
async fn p2_the_last_send_is_not_spent_on_a_token_from_before_the_failover() {
    let ([ours, second, third], key, portal) = just_failed_over().await;
    let mut using = begin(&ours, &portal, key).await.unwrap();
    bring_back(&second, key, 100).await;
    assert!(using.rejected(true).await.unwrap() && *using.token() == token(100));
    bring_back(&third, key, 101).await;
    assert!(using.rejected(true).await.unwrap() && *using.token() == token(1));
}

#[tokio::test]
async fn p3_the_last_send_takes_a_token_that_another_replica_got_after_the_failover() {
    let ([ours, second, _], key, portal) = just_failed_over().await;
    let mut using = begin(&ours, &portal, key).await.unwrap();
    bring_back(&second, key, 100).await;
    assert!(using.rejected(true).await.unwrap() && *using.token() == token(100));
    assert!(begin(&second, &portal, key).await.unwrap().rejected(true).await.unwrap());
    assert!(using.rejected(true).await.unwrap());
    assert_eq!((using.token().expose(), lock(&portal.0).breaches.len()), ("1", 0));
}

/// A portal at each of whose refused calls for a server token one more replica stores what it had.
struct Federating {
    portal: Arc<FakePortal>,
    key: Key,
    latecomers: Mutex<Vec<(Replica, usize)>>,
}

#[async_trait]
impl Source for Federating {
    fn kind(&self) -> &'static str {
        self.portal.kind()
    }

    fn portal(&self) -> Option<&BaseUrl> {
        None
    }

    async fn mint(&self, record: &Record, failed_login: Option<&Refusal>) -> Result<Grant, MintError> {
        self.portal.mint(record, failed_login).await
    }

    async fn server_token(&self, presented: &Token, _: &str) -> Result<Grant, CallError> {
        if *presented == token(1) {
            return Ok(Grant { token: token(200), lifetime: 30 * MINUTE, refresh_token: None, refresh_lifetime: None });
        }
        let latecomer = lock(&self.latecomers).pop();
        if let Some((replica, number)) = latecomer {
            bring_back(&replica, self.key, number).await;
        }
        Err(CallError::Refused { code: 498, message: "Invalid token.".into() })
    }
}

#[tokio::test]
async fn p2_the_last_call_for_a_server_token_is_not_spent_on_a_token_from_before_the_failover() {
    let ([(sessions, coordinator), second, third], key, portal) = just_failed_over().await;
    let source = Arc::new(Federating { portal, key, latecomers: Mutex::new(vec![(third, 101), (second, 100)]) });
    let entry = sessions.find(key, clock::now()).await.unwrap().unwrap();
    let token_key = TokenKey { entry, source, server: Some("https://gis.example.com/server".into()) };
    let current = coordinator.current(&token_key, clock::now()).await.ok().unwrap();
    assert_eq!(current.token.expose(), "200");
}
