//! Tries the session store.

use std::path::Path;

use super::{
    reach::TIMEOUT,
    report::Finding::{self, Broken, Good},
};
use crate::{
    config::{Config, StoreKind},
    crypto::random_text,
    errors::advice,
    store::{Sqlite, Store, StoreError},
};

/// Where the database is yet to be made, puts the memory store in its place and tells whether it can be made.
/// One made here could belong to the wrong user, and `arcgate sessions` would take it for the proxy's.
pub fn avoid_creating(config: &mut Config) -> Option<Finding> {
    if !matches!(config.session.store, StoreKind::Sqlite) || Sqlite::exists_in(&config.data_dir).unwrap_or(false) {
        return None;
    }
    config.session.store = StoreKind::Memory;
    let nearest = config.data_dir.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
    let name = config.data_dir.display();
    Some(match tempfile::tempfile_in(nearest) {
        Ok(_) => Good(format!("no proxy has run with data_dir {name} yet; the first start can make its database")),
        Err(error) => {
            Broken(format!("data_dir {name} cannot be written: {error}. Name a folder that arcgate may write to."))
        }
    })
}

pub async fn check(store: &dyn Store) -> Finding {
    let key = format!("check:{}", random_text());
    let tried = async {
        store.compare_and_set(&key, None, Some((b"1", TIMEOUT))).await?;
        // As a sign-out does, which needs other rights than a write.
        store.delete(&key).await?;
        store.recently_deleted().await
    };
    match tried.await {
        Ok(_) => Good("takes reads and writes".into()),
        Err(StoreError::Certificate(cause, fault)) => unavailable(&cause, &advice(fault)),
        Err(StoreError::Unavailable(cause)) => unavailable(
            &cause,
            "Check session.store's address, redis:// against rediss://, \
             session.store_password, and the user's ACL rule.",
        ),
        Err(error) => Broken(error.to_string()),
    }
}

fn unavailable(cause: &str, remedy: &str) -> Finding {
    Broken(format!("the session store is unavailable: {}. {remedy}", cause.trim_end_matches('.')))
}
