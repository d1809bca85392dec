//! Runs `cuttle`, and clusters of it, apart from the user's own.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::time::{Duration, Instant};
use std::{sync, thread};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

/// Only turns a hang into a failure; no test depends on being fast.
const PATIENCE: Duration = Duration::from_secs(120);

/// A folder that is the home and the working directory of every command run in it.
pub struct Home(TempDir);

/// A `cuttle dev` in the usual place of its home, so commands find it without being told.
pub struct Dev {
    pub home: Home,
    process: Child,
}

impl Home {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// `line` is split at spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cuttle"));
        command.args(line.split(' ').filter(|word| !word.is_empty())).current_dir(self.0.path());
        command.env("XDG_DATA_HOME", self.0.path()).env("XDG_CONFIG_HOME", self.0.path());
        for name in ["CONFIG", "WEB_URL", "DRIVE_ADDR", "USER", "PASSWORD", "CA_FILE"] {
            command.env_remove(format!("CUTTLE_{name}"));
        }
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// Runs a command that must succeed, and returns its stdout.
    #[track_caller]
    pub fn pipe(&self, line: &str, input: &[u8]) -> Vec<u8> {
        let mut child = self.command(line).stdin(Stdio::piped()).spawn().unwrap();
        let (mut stdin, input) = (child.stdin.take().unwrap(), input.to_vec());
        thread::spawn(move || stdin.write_all(&input));
        let output = finish(child);
        assert!(output.status.success(), "cuttle {line}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        String::from_utf8(self.pipe(line, b"")).unwrap()
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} -o json"))).unwrap()
    }

    /// The command must exit with `code`, and end with one line of error that holds `words`.
    #[track_caller]
    pub fn fails(&self, line: &str, code: i32, words: &str) {
        let output = finish(self.command(line).env("CUTTLE_LOG", "off").spawn().unwrap());
        let error = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "cuttle {line}: {error}");
        assert!(error.starts_with("error: ") && error.lines().count() == 1, "cuttle {line}: {error}");
        assert!(error.contains(words), "cuttle {line}: {error}");
    }
}

impl Dev {
    pub fn start(flags: &str) -> Self {
        let home = Home::new();
        let mut dev = Self { process: Self::spawn(&home, flags), home };
        dev.wait_until_serving();
        dev
    }

    /// Starts it again, after [`Self::stop`].
    pub fn restart(&mut self, flags: &str) {
        let _ = fs::remove_file(self.dir().join("env")); // SIGKILL leaves it.
        self.process = Self::spawn(&self.home, flags);
        self.wait_until_serving();
    }

    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        kill_process(Pid::from_child(&self.process), signal).unwrap();
        self.process.wait().unwrap()
    }

    pub fn dir(&self) -> PathBuf {
        self.home.path("cuttle/dev")
    }

    /// The configuration of `admin`, `mon` or `osd`.
    pub fn config(&self, role: &str) -> PathBuf {
        self.dir().join(format!("identity/{role}/config.yaml"))
    }

    /// What `env` sets a variable to.
    pub fn variable(&self, name: &str) -> String {
        let env = fs::read_to_string(self.dir().join("env")).unwrap();
        env.lines().find_map(|line| line.strip_prefix(&format!("export {name}="))).unwrap().into()
    }

    /// The pid of a daemon such as `osd.0`.
    pub fn pid(&self, daemon: &str) -> Pid {
        let text = fs::read_to_string(self.dir().join(format!("run/{daemon}.pid"))).unwrap();
        Pid::from_raw(text.trim().parse().unwrap()).unwrap()
    }

    pub fn signal(&self, daemon: &str, signal: Signal) {
        kill_process(self.pid(daemon), signal).unwrap();
    }

    fn spawn(home: &Home, flags: &str) -> Child {
        let log = File::options().create(true).append(true).open(home.path("dev.log")).unwrap();
        let mut command = home.command(&format!("dev --free-ports --osd-size 1Gi {flags}"));
        command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap()
    }

    fn wait_until_serving(&mut self) {
        let env = self.dir().join("env");
        eventually("the cluster serves", || {
            assert_eq!(self.process.try_wait().unwrap(), None, "`cuttle dev` ended");
            env.exists()
        });
    }
}

impl std::ops::Deref for Dev {
    type Target = Home;

    fn deref(&self) -> &Home {
        &self.home
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
        // The daemons hold the lock until they are gone, and must not write while the folder is removed.
        let _ = File::open(self.dir().join("lock")).and_then(|lock| lock.lock());
        if thread::panicking() {
            let logs =
                fs::read_dir(self.dir().join("log")).into_iter().flatten().flatten().map(|log| log.path());
            for log in logs.chain([self.path("dev.log")]) {
                let text = fs::read_to_string(&log).unwrap_or_default();
                let lines: Vec<_> = text.lines().collect();
                eprintln!("--- {}\n{}", log.display(), lines[lines.len().saturating_sub(20)..].join("\n"));
            }
        }
    }
}

#[track_caller]
pub fn finish(child: Child) -> Output {
    let (pid, (sender, receiver)) = (Pid::from_child(&child), sync::mpsc::channel());
    thread::spawn(move || sender.send(child.wait_with_output().unwrap()));
    let output = receiver.recv_timeout(PATIENCE).inspect_err(|_| kill_process(pid, Signal::KILL).unwrap());
    output.expect("the command hangs")
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < PATIENCE, "waited in vain until {what}");
        thread::sleep(Duration::from_millis(50));
    }
}

pub fn is_running(pid: Pid) -> bool {
    let stat = fs::read_to_string(Path::new("/proc").join(pid.as_raw_pid().to_string()).join("stat"));
    stat.is_ok_and(|stat| !stat.contains(") Z "))
}

/// Bytes without zeroes, whose period fits no block or stripe.
pub fn pattern(length: usize) -> Vec<u8> {
    let period: Vec<u8> = (1..=251).collect();
    let mut bytes = period.repeat(length.div_ceil(period.len()));
    bytes.truncate(length);
    bytes
}
