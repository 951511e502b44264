//! Messages for the user, on standard error.

use std::fmt::Display;
use std::io::{self, Write};

/// Writes a line to standard error. It is not an error if standard error has been closed.
pub fn log(message: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&message.to_string()));
}

/// Replaces control characters, so that a name from a user's file cannot control the terminal.
pub fn printable(text: &str) -> String {
    text.replace(
        |character: char| character.is_control() && character != '\n',
        "\u{fffd}",
    )
}
