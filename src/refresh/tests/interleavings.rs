//! P3 under random interleavings, on a paused clock.

use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};

use super::*;
use crate::store::Memory;

#[derive(Clone, Debug)]
enum Event {
    Request {
        replica: usize,
        latency: u64,
    },
    Cancel(prop::sample::Index),
    Expire,
    /// How long the portal takes from now on, perhaps longer than a lease, and whether it then fails.
    FakePortal {
        latency: u64,
        fails: bool,
    },
    SignOut {
        replica: usize,
    },
    Wait(u64),
}

/// What the proxy does with a token, less the network.
async fn request(replica: Replica, portal: Arc<FakePortal>, key: Key, latency: u64) -> Result<(), Kind> {
    let mut using = begin(&replica, &portal, key).await?;
    for sends_left in [2, 1, 0] {
        sleep(Duration::from_millis(latency)).await;
        let valid = Some(lock(&portal.0)).filter(|state| !state.has_expired).map(|state| token(state.newest));
        if valid.as_ref() == Some(using.token()) {
            using.accepted();
            return Ok(());
        }
        if !using.rejected(sends_left > 0).await.map_err(|problem| problem.kind)? {
            break;
        }
    }
    Err(Kind::TokenRejected)
}

async fn play(events: Vec<Event>) {
    let (store, portal) = (Arc::new(Memory::default()), Arc::<FakePortal>::default());
    let (replicas, key) = replicas(store.clone()).await;

    let (mut requests, mut excuses, mut expiries) = (Vec::new(), Vec::new(), 0);
    for event in events {
        match event {
            Event::Request { replica, latency } => {
                requests.push(tokio::spawn(request(replicas[replica].clone(), portal.clone(), key, latency)))
            }
            Event::Cancel(which) if !requests.is_empty() => which.get(&requests).abort(),
            Event::Cancel(_) => {}
            Event::Expire => {
                expiries += usize::from(!std::mem::replace(&mut lock(&portal.0).has_expired, true));
                // Only a token that dies again under one request can look like a fruitless refresh.
                excuses.extend(
                    (expiries > 1 && requests.iter().any(|request| !request.is_finished()))
                        .then_some(Kind::TokenRejected),
                );
            }
            Event::FakePortal { latency, fails } => {
                let state = &mut *lock(&portal.0);
                state.latency = latency;
                state.fails = fails;
                excuses.extend(fails.then_some(Kind::PortalUnavailable));
            }
            Event::SignOut { replica } => {
                replicas[replica].0.end(key).await.unwrap();
                excuses.push(Kind::SignedOut);
            }
            Event::Wait(millis) => sleep(Duration::from_millis(millis)).await,
        }
    }
    for request in requests {
        if let Ok(Err(kind)) = request.await {
            assert!(excuses.contains(&kind), "{kind:?}");
        }
    }
    sleep(Duration::from_mins(1)).await;
    assert_eq!(store.get(&key.to_string()).await.unwrap().is_none(), excuses.contains(&Kind::SignedOut));
    let state = lock(&portal.0);
    assert!(state.breaches.is_empty() && state.newest <= expiries, "{:?}", state.breaches);
}

fn event() -> impl Strategy<Value = Event> {
    prop_oneof![
        30 => (0..3_usize, 0..50_u64).prop_map(|(replica, latency)| Event::Request { replica, latency }),
        6 => any::<prop::sample::Index>().prop_map(Event::Cancel),
        10 => Just(Event::Expire),
        6 => (prop_oneof![0..100_u64, 3000..8000_u64], prop::bool::weighted(0.25))
            .prop_map(|(latency, fails)| Event::FakePortal { latency, fails }),
        1 => (0..3_usize).prop_map(|replica| Event::SignOut { replica }),
        20 => prop_oneof![0..60_u64, 0..4000_u64].prop_map(Event::Wait),
    ]
}

proptest! {
    #![proptest_config(Config {
        cases: 400, rng_seed: RngSeed::Fixed(498), failure_persistence: None, ..Config::default()
    })]

    #[test]
    fn p3_each_expiry_costs_one_refresh_and_no_refresh_undoes_a_sign_out(
        events in prop::collection::vec(event(), 1..60)
    ) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.unwrap().block_on(play(events));
    }
}
