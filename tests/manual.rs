//! The manual's examples are run as doctests, from `src/lib.rs` and `interop/src/lib.rs`. This
//! checks that none is left out.

use std::fs;
use std::path::Path;

const CRATE_ROOTS: &str =
    concat!(include_str!("../src/lib.rs"), include_str!("../interop/src/lib.rs"));

#[test]
fn every_rust_block_of_the_manual_is_compiled() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages = fs::read_dir(root.join("docs")).unwrap().map(|it| it.unwrap().path());
    let mut blocks = 0;
    for page in pages.chain([root.join("README.md")]).filter(|it| it.is_file()) {
        let (text, name) = (fs::read_to_string(&page).unwrap(), page.file_name().unwrap());
        for fence in text.lines().filter(|line| line.starts_with("```rust")) {
            let included = format!("/{}\")]", name.to_string_lossy());
            assert!(CRATE_ROOTS.contains(&included), "{name:?}");
            assert!(["```rust", "```rust,no_run"].contains(&fence), "{name:?}: {fence}");
            blocks += 1;
        }
    }
    assert!(blocks > 10);
}
