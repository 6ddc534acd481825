//! What every store must do. It starts empty.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use arcgate::internals::store::Store;
use futures_util::future::join_all;

const LONG: Duration = Duration::from_mins(10);
const RIVALS: usize = 16;

pub async fn check(store: Arc<dyn Store>) {
    sets_only_what_is_expected(&*store).await;
    one_rival_wins_each_write(&store).await;
    no_update_is_lost(&store).await;
    any_bytes_come_back(&*store).await;
    what_has_expired_is_absent(&*store).await;
    deletions_are_listed(&*store).await;
    pages_hold_all_of_a_prefix(&*store).await;
    assert_eq!(store.epoch(), 0);
}

async fn compare_and_set(store: &dyn Store, key: &str, expected: Option<&str>, new: Option<&str>) -> bool {
    store.compare_and_set(key, expected.map(str::as_bytes), new.map(|new| (new.as_bytes(), LONG))).await.unwrap()
}

async fn get(store: &dyn Store, key: &str) -> Option<String> {
    store.get(key).await.unwrap().map(|value| String::from_utf8(value).unwrap())
}

/// The entries, and the number of pages that they took.
async fn list(store: &dyn Store, prefix: &str) -> (BTreeMap<String, Vec<u8>>, usize) {
    let (mut entries, mut from) = (BTreeMap::new(), None);
    for pages in 1..100 {
        let page = store.page(prefix, from).await.unwrap();
        entries.extend(page.entries);
        from = page.next;
        if from.is_none() {
            return (entries, pages);
        }
    }
    panic!("the pages never end");
}

async fn sets_only_what_is_expected(store: &dyn Store) {
    for held in [None, Some("a")] {
        for expected in [None, Some("a"), Some("A"), Some("ab")] {
            for new in [None, Some("new")] {
                let key = format!("set:{held:?}{expected:?}{new:?}");
                assert!(compare_and_set(store, &key, None, held).await);
                assert_eq!(compare_and_set(store, &key, expected, new).await, held == expected, "{key}");
                assert_eq!(get(store, &key).await.as_deref(), if held == expected { new } else { held }, "{key}");
            }
        }
    }
}

async fn one_rival_wins_each_write(store: &Arc<dyn Store>) {
    let mut held: Option<String> = None;
    for (round, sets) in [true, true, false].into_iter().enumerate() {
        let rivals = (0..RIVALS).map(|rival| {
            let (store, held, new) = (store.clone(), held.clone(), sets.then(|| format!("{round} {rival}")));
            tokio::spawn(async move {
                compare_and_set(&*store, "prize", held.as_deref(), new.as_deref()).await.then_some(new)
            })
        });
        let winners: Vec<_> = join_all(rivals).await.into_iter().filter_map(Result::unwrap).collect();
        held = get(&**store, "prize").await;
        assert_eq!(winners, [held.clone()]);
    }
}

async fn no_update_is_lost(store: &Arc<dyn Store>) {
    let rivals = (0..RIVALS).map(|_| store.clone()).map(|store| {
        tokio::spawn(async move {
            loop {
                let seen = get(&*store, "tally").await;
                // Asks whether it is absent, and must disturb nobody.
                compare_and_set(&*store, "tally", None, None).await;
                let longer = format!("{}|", seen.as_deref().unwrap_or_default());
                if compare_and_set(&*store, "tally", seen.as_deref(), Some(&longer)).await {
                    break;
                }
            }
        })
    });
    join_all(rivals).await.into_iter().for_each(Result::unwrap);
    assert_eq!(get(&**store, "tally").await, Some("|".repeat(RIVALS)));
}

async fn any_bytes_come_back(store: &dyn Store) {
    let value: Vec<u8> = (0..=255).chain(*b"\r\n").cycle().take(100_000).collect();
    assert!(store.compare_and_set("bytes:a", None, Some((&value, LONG))).await.unwrap());
    assert!(store.get("bytes:a").await.unwrap().unwrap() == value);
    assert!(list(store, "bytes:").await.0["bytes:a"] == value);
    let mut differs_at_the_end = value.clone();
    differs_at_the_end[99_999] ^= 1;
    assert!(!store.compare_and_set("bytes:a", Some(&differs_at_the_end), None).await.unwrap());
    assert!(store.compare_and_set("bytes:a", Some(&value), None).await.unwrap());
}

async fn what_has_expired_is_absent(store: &dyn Store) {
    let brief = Duration::from_millis(300);
    // A write sets the lifetime anew, be it longer or shorter.
    while !(store.compare_and_set("brief:renewed", None, Some((b"a", brief))).await.unwrap()
        && compare_and_set(store, "brief:renewed", Some("a"), Some("a")).await)
    {}
    assert!(compare_and_set(store, "brief:cut", None, Some("a")).await);
    assert!(store.compare_and_set("brief:none", None, Some((b"a", Duration::ZERO))).await.unwrap());
    let began = Instant::now();
    assert!(store.compare_and_set("brief:cut", Some(b"a"), Some((b"a", brief))).await.unwrap());
    while get(store, "brief:cut").await.is_some() {
        assert!(began.elapsed() < Duration::from_secs(10));
        tokio::time::sleep(brief / 10).await;
    }
    assert!(began.elapsed() + Duration::from_millis(5) >= brief);
    assert!(!compare_and_set(store, "brief:cut", Some("a"), Some("b")).await);
    assert_eq!(Vec::from_iter(list(store, "brief:").await.0.into_keys()), ["brief:renewed"]);
    assert!(compare_and_set(store, "brief:cut", None, Some("b")).await);
    store.sweep().await.unwrap();
    assert_eq!(Vec::from_iter(list(store, "brief:").await.0.into_keys()), ["brief:cut", "brief:renewed"]);
}

async fn deletions_are_listed(store: &dyn Store) {
    assert_eq!(
        store.recently_deleted().await.unwrap(),
        [""; 0],
        "neither a conditional write nor an expiry is a deletion"
    );
    assert!(compare_and_set(store, "doomed", None, Some("a")).await);
    store.delete("doomed").await.unwrap();
    store.delete("unknown").await.unwrap();
    assert!(!compare_and_set(store, "doomed", Some("a"), Some("b")).await);
    assert_eq!(get(store, "doomed").await, None);
    store.sweep().await.unwrap();
    // Every replica reads the same list.
    for _ in 0..2 {
        let mut deleted = store.recently_deleted().await.unwrap();
        deleted.sort();
        assert_eq!(deleted, ["doomed", "unknown"]);
    }
}

async fn pages_hold_all_of_a_prefix(store: &dyn Store) {
    // A whole number of pages.
    let wanted: BTreeMap<_, _> = (0..1500).map(|n| (format!("page:{n}"), n.to_string().into_bytes())).collect();
    for (key, value) in &wanted {
        assert!(store.compare_and_set(key, None, Some((value, LONG))).await.unwrap());
    }
    for neighbour in ["page", "page9", "page;", "pages:1", "a-page:1"] {
        assert!(compare_and_set(store, neighbour, None, Some("a")).await);
    }
    let (entries, pages) = list(store, "page:").await;
    assert!(entries == wanted && pages > 1, "{} entries on {pages} pages", entries.len());
    assert!(list(store, "nothing:").await.0.is_empty());
}
