use crate::terminal::{Terminal, wait_for};
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::process::Stdio;

#[test]
fn the_demo_agrees_with_bitcoind_and_leaves_nothing_behind() {
    let terminal = Terminal::new();
    let report = terminal.json(&["demo"]);
    let checks = report["checks"].as_array().unwrap().iter();
    let bobs: Vec<_> = checks.filter(|check| check["what"] == "Bob's balance").map(|check| &check["value"]).collect();
    assert_eq!(bobs, ["0.00000000 BTC", "0.50000000 BTC", "0.00000000 BTC", "0.50000000 BTC"]);
    assert!(terminal.is_tidy());
}

#[test]
fn nothing_stays_running_after_a_signal() {
    for signal in [libc::SIGINT, libc::SIGKILL] {
        let terminal = Terminal::new();
        let mut demo = terminal.command(&["demo"]);
        // A script's background jobs ignore SIGINT, and their children inherit that.
        // SAFETY: signal may be called between fork and exec.
        unsafe {
            demo.pre_exec(|| {
                libc::signal(libc::SIGINT, libc::SIG_DFL);
                Ok(())
            })
        };
        let mut demo = demo.stdout(Stdio::null()).process_group(0).spawn().unwrap();
        let node = terminal.running_node();
        // SAFETY: kill has no preconditions, and the group is the one made for this child.
        assert_eq!(unsafe { libc::kill(-(demo.id() as i32), signal) }, 0);
        assert!(!demo.wait().unwrap().success());
        wait_for("the clean-up", || (terminal.is_tidy() && TcpStream::connect(node).is_err()).then_some(()));
    }
}
