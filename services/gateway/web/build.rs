//! Embeds the UI again when a file is added to it, which the compiler alone does not notice.

fn main() {
    println!("cargo::rerun-if-changed=ui");
}
