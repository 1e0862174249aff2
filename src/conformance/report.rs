//! Findings, and how they are shown.

use std::collections::HashSet;
use std::fmt;

use serde_json::{Value, json};

use super::Rule;
use crate::format::time::Time;

/// The longest usual audio or video frame. Tracks cannot be cut finer, and players step over less.
pub(super) const FRAME: Time = Time::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Severity {
    Warning,
    Error,
}

impl Severity {
    /// For a time that is off by `amount`: nothing up to `slack`, then a warning up to `limit`.
    pub(super) fn of(amount: Time, slack: Time, limit: Time) -> Option<Self> {
        (amount > slack).then_some(if amount > limit { Self::Error } else { Self::Warning })
    }

    fn name(self) -> &'static str {
        match self {
            Self::Warning => "warning",
            Self::Error => "error",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Finding {
    pub severity: Severity,
    pub rule: Rule,
    pub place: String,
    pub message: String,
}

/// Findings in the order found. One that each refresh repeats is listed once.
#[derive(Debug, Default)]
pub struct Report {
    findings: Vec<Finding>,
    seen: HashSet<Finding>,
}

impl Report {
    pub fn add(
        &mut self,
        severity: Severity,
        rule: Rule,
        place: impl fmt::Display,
        message: impl Into<String>,
    ) {
        let finding = Finding { severity, rule, place: place.to_string(), message: message.into() };
        if self.seen.insert(finding.clone()) {
            self.findings.push(finding);
        }
    }

    pub fn error(&mut self, rule: Rule, place: impl fmt::Display, message: impl Into<String>) {
        self.add(Severity::Error, rule, place, message);
    }

    pub fn warning(&mut self, rule: Rule, place: impl fmt::Display, message: impl Into<String>) {
        self.add(Severity::Warning, rule, place, message);
    }

    /// An error for something that could not be fetched or parsed. `cause` may quote the input.
    pub fn unreadable(&mut self, rule: Rule, place: impl fmt::Display, cause: impl fmt::Display) {
        let cause = cause.to_string().replace(char::is_control, " ");
        self.error(rule, place, format!("It cannot be read: {cause}."));
    }

    /// Takes in the findings of another document, which is at `place` in this one.
    pub fn include(&mut self, other: Self, place: &str) {
        for finding in other.findings {
            self.add(
                finding.severity,
                finding.rule,
                format_args!("{place}, {}", finding.place),
                finding.message,
            );
        }
    }

    pub fn findings(&self, severity: Severity) -> impl Iterator<Item = &Finding> {
        self.findings.iter().filter(move |finding| finding.severity == severity)
    }

    pub fn to_json(&self) -> Value {
        let findings = self.findings.iter().map(|finding| {
            json!({
                "severity": finding.severity.name(),
                "rule": finding.rule.id(),
                "clause": finding.rule.clause(),
                "place": finding.place,
                "message": finding.message,
            })
        });
        json!({
            "errors": self.findings(Severity::Error).count(),
            "warnings": self.findings(Severity::Warning).count(),
            "findings": findings.collect::<Value>(),
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Finding { severity, rule, place, message } in &self.findings {
            writeln!(f, "{} {} ({}): {place}: {message}", severity.name(), rule.id(), rule.clause())?;
        }
        let [errors, warnings] = [Severity::Error, Severity::Warning].map(|severity| {
            let count = self.findings(severity).count();
            format!("{count} {}{}", severity.name(), if count == 1 { "" } else { "s" })
        });
        write!(f, "{errors}, {warnings}")
    }
}

/// Text from the MPD, kept short and safe for a terminal.
pub(super) struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", &self.0[..self.0.floor_char_boundary(80)])
    }
}
