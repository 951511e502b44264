//! Compiles and runs the Rust examples of the README and of every page in `docs/` as tests.
//!
//! Rustdoc takes a code block with no language for Rust, so mark other blocks as `text` or `sh`.

/// Attaches each page to an empty struct, whose name then appears in the names of its tests.
macro_rules! pages {
    ($($(#[$condition:meta])? $name:ident: $path:literal,)+) => {$(
        $(#[$condition])?
        #[doc = include_str!($path)]
        struct $name;
    )+};
}

pages! {
    Readme: "../README.md",
    Admission: "../docs/admission.md",
    Architecture: "../docs/architecture.md",
    Bench: "../docs/bench.md",
    Deployment: "../docs/deployment.md",
    #[cfg(feature = "aes")]
    Devices: "../docs/devices.md",
    Embedding: "../docs/embedding.md",
    Flash: "../docs/flash.md",
    Format: "../docs/format.md",
    Glossary: "../docs/glossary.md",
    Guarantees: "../docs/guarantees.md",
    Guide: "../docs/guide.md",
    Memory: "../docs/memory.md",
    Migrating: "../docs/migrating.md",
    Operating: "../docs/operating.md",
    Performance: "../docs/performance.md",
    Restart: "../docs/restart.md",
    Server: "../docs/server.md",
    Sizing: "../docs/sizing.md",
    StructuredFormat: "../docs/structured-format.md",
    Testing: "../docs/testing.md",
}
