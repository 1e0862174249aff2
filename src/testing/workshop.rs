//! A folder in which tests run ffmpeg, ffprobe and Shaka Packager.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

/// The packager's arguments for one raw key.
pub const RAW_KEY: &str =
    "--keys key_id=00112233445566778899aabbccddeeff:key=ffeeddccbbaa99887766554433221100";

pub struct Workshop(TempDir);

impl Workshop {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// What the command prints. Its words are parted by white space.
    pub fn run(&self, command: &str) -> String {
        let mut words = command.split_whitespace();
        let program = match words.next().unwrap() {
            "packager" => Path::new(env!("CARGO_MANIFEST_DIR")).join("target/packager/bin/packager"),
            other => other.into(),
        };
        let output = Command::new(program).args(words).current_dir(&self.0).output().unwrap();
        assert!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.0.path().join(name)).unwrap()
    }

    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    pub fn write(&self, name: &str, parts: &[&[u8]]) {
        std::fs::write(self.0.path().join(name), parts.concat()).unwrap();
    }
}
