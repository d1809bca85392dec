//! Everything that the command line shows: text, tables, JSON, progress and errors.
//!
//! Invariant: text that came from a user or a daemon passes through [`plain`] before it reaches a
//! terminal, so a name can never move the cursor or forge a row.

use std::borrow::Cow;
use std::fmt::{self, Write as _};
use std::io::{self, IsTerminal, Write as _};
use std::time::Duration;

use clap::builder::styling::{AnsiColor, Style};
use comfy_table::{CellAlignment, presets};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub const GOOD: Style = AnsiColor::Green.on_default().bold();
pub const WARNING: Style = AnsiColor::Yellow.on_default().bold();
pub const BAD: Style = AnsiColor::Red.on_default().bold();
pub const STRONG: Style = Style::new().bold();
pub const FAINT: Style = Style::new().dimmed();

/// The reader of stdout has left, as `head` does. That ends the command, but is nobody's mistake.
#[derive(Debug, thiserror::Error)]
#[error("stdout is closed")]
pub struct Closed;

pub fn write(text: &str) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Ok(()) => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(Closed.into()),
        Err(error) => anyhow::bail!("cannot write to stdout: {error}; send it somewhere else"),
    }
}

/// Writes one line to stderr. If that fails, there is nobody left to tell.
pub fn note(line: impl fmt::Display) {
    let _ = writeln!(io::stderr(), "{}", plain(&line.to_string()));
}

/// An error and its causes as one line, leaving out the causes that it already quotes.
pub fn error_line(error: &anyhow::Error) -> String {
    error.chain().skip(1).map(ToString::to_string).fold(error.to_string(), |line, cause| {
        if line.contains(&cause) { line } else { format!("{line}: {cause}") }
    })
}

/// Escapes the characters that steer a terminal or reorder its text.
pub fn plain(text: &str) -> Cow<'_, str> {
    let steers = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(steers) {
        return text.into();
    }
    text.chars().map(|c| if steers(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// Quotes a word for a POSIX shell, if it needs that.
pub fn shell_word(word: &str) -> Cow<'_, str> {
    if !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || "/._-+:=@,".contains(c)) {
        return word.into();
    }
    format!("'{}'", word.replace('\'', r"'\''")).into()
}

/// Styles text for stdout, if that is a terminal that wants colour.
pub fn paint(style: Style, text: impl fmt::Display) -> String {
    let wanted = io::stdout().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|value| value != "dumb");
    if wanted { format!("{style}{text}{style:#}") } else { text.to_string() }
}

/// Lays out rows under a header. A title that starts with `>` aligns its column to the right.
pub fn table<const N: usize>(titles: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut table = comfy_table::Table::new();
    table.load_preset(presets::NOTHING).set_header(titles.map(|title| title.trim_start_matches('>')));
    table.add_rows(rows.into_iter().map(|row| row.map(|cell| plain(&cell).into_owned())));
    for (column, title) in table.column_iter_mut().zip(titles) {
        column.set_padding((0, 2));
        if title.starts_with('>') {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    let mut lines = table.lines().map(|line| line.trim_end().to_owned());
    let header = paint(STRONG, lines.next().unwrap_or_default());
    lines.fold(header, |text, line| text + "\n" + &line)
}

/// Lays out labels and their values, one pair a line.
pub fn fields<'a>(pairs: impl IntoIterator<Item = (&'a str, String)>) -> String {
    let pairs: Vec<_> = pairs.into_iter().collect();
    let width = pairs.iter().map(|(label, _)| label.len()).max().unwrap_or(0);
    let mut text = String::new();
    for (label, value) in pairs {
        let _ = writeln!(text, "{}  {}", paint(FAINT, format_args!("{label:width$}")), plain(&value));
    }
    text.trim_end().to_owned()
}

/// `1 OSD`, `2 OSDs`.
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub fn percent(part: u64, whole: u64) -> String {
    format!("{:.0}%", part as f64 * 100.0 / whole.max(1) as f64)
}

/// A bar of bytes on stderr, drawn only if that is a terminal. Without a total, it counts up.
pub fn bytes_bar(verb: &'static str, total: Option<u64>) -> ProgressBar {
    match total {
        Some(total) => styled(
            ProgressBar::new(total),
            "{msg} {bar:32.cyan} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left",
        ),
        None => styled(ProgressBar::no_length(), "{spinner:.cyan} {msg} {bytes}, {bytes_per_sec}"),
    }
    .with_message(verb)
}

/// A bar of PGs on stderr, drawn only if that is a terminal.
pub fn pgs_bar() -> ProgressBar {
    styled(ProgressBar::no_length(), "{spinner:.cyan} {bar:32.cyan} {pos} of {len} PGs {msg}")
}

/// A sign of life on stderr, drawn only if that is a terminal.
pub fn spinner(message: String) -> ProgressBar {
    styled(ProgressBar::no_length(), "{spinner:.cyan} {msg}").with_message(plain(&message).into_owned())
}

fn styled(bar: ProgressBar, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates above are valid");
    let bar = bar.with_style(style.progress_chars("━╸ ")).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(120));
    }
    bar
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_cannot_steer_the_terminal() {
        assert_eq!(plain("a\x1b[2J\nb\u{202e}\u{9b}"), r"a\u{1b}[2J\nb\u{202e}\u{9b}");
        assert_eq!(plain("naïve 名前"), "naïve 名前");
    }

    #[test]
    fn a_cell_with_a_newline_stays_on_its_row() {
        let text = table(["NAME", ">SIZE"], [["a\nb".to_owned(), "1".to_owned()]]);
        assert_eq!(text.lines().skip(1).collect::<Vec<_>>(), [r"a\nb     1"]);
    }

    #[test]
    fn shell_words_are_quoted_only_when_they_need_it() {
        assert_eq!(shell_word("/tmp/dev-1/env"), "/tmp/dev-1/env");
        assert_eq!(shell_word("it's $HOME"), r"'it'\''s $HOME'");
    }
}
