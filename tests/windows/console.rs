//! `arcgate serve` in a console.

use crate::{changes_of_rights, command, support::*};

#[tokio::test]
async fn ctrl_c_ctrl_break_and_closing_the_window_let_a_request_finish() {
    for event in ["0", "1", "2"] {
        let mut world = World::start("").await;
        let editor = world.sign_in("editor").await;
        let gate = world.sim.hold_service_calls();
        let waiting = tokio::spawn(editor.get(COUNT_PARKS).into_future());
        world.sim.wait_for(|counts| counts.service_calls == 1).await;
        command("send", &["console", &world.proxy.pid().to_string(), event]).await;
        world.proxy.log_line(&["shutting down"]).await;
        drop(gate);
        waiting.await.unwrap().has_park_count();
        assert!(world.proxy.exit().await.success(), "event {event}: {}", world.proxy.log());
    }
}

#[tokio::test]
async fn a_new_data_dir_and_its_files_are_closed_to_other_users_or_arcgate_does_not_start() {
    let world = World::start("").await;
    let (launch, changes) = (&world.proxy.launch, changes_of_rights(&world.proxy.launch));
    let closed = "/inheritance:r /grant:r *S-1-3-4:F /grant:r *S-1-5-18:F /grant:r *S-1-5-32-544:F";
    assert!(changes.starts_with(&format!("data {}", closed.replace(":F", ":(OI)(CI)F"))), "{changes}");
    // The key and the database, while each is still an empty draft.
    assert_eq!(changes.matches(closed).count(), 2, "{changes}");

    let refused = launch.write("arcgate.toml", settings(&world.sim, "data_dir = 'refused'")).run(&["serve"]).await;
    assert!(refused.stderr.contains("data_dir") && refused.stderr.contains("Access is denied"), "{}", refused.stderr);
    assert!(!refused.succeeded && !launch.path("refused").exists());
}
