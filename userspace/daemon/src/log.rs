//! Standard error, which systemd passes to the journal.

use std::{
    fmt::Display,
    io::{self, Write},
};

/// Writes one line. It may quote a server, so it is kept from steering a terminal.
pub fn say(message: impl Display) {
    let line = format!("atomikd: {message}").replace(char::is_control, " ") + "\n";
    let _ = io::stderr().write_all(line.as_bytes());
}

/// Says a message unless it was the last one said, for what is retried without end.
#[derive(Default)]
pub struct Once(String);

impl Once {
    pub fn say(&mut self, message: impl Display) {
        let message = message.to_string();
        if message != self.0 {
            say(&message);
            self.0 = message;
        }
    }
}
