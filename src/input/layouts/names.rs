//! Recognises the names that people commonly give their columns.

/// Normalises a name by removing its case, its word breaks and a leading comment marker. `#Worker_ID` becomes
/// `workerid`.
pub fn plain(name: &str) -> String {
    name.trim_start_matches(['#', '%']).to_lowercase().replace(['_', '-', ' '], "")
}

/// Whether a normalised name is one of the space-separated `words`, with or without `id` after it.
pub fn is_one_of(name: &str, words: &str) -> bool {
    let name = plain(name);
    is_in(&name, words) || name.strip_suffix("id").is_some_and(|stem| is_in(stem, words))
}

/// Whether `word` is in a list of words that are separated by spaces.
fn is_in(word: &str, words: &str) -> bool {
    words.split(' ').any(|other| other == word)
}

const AGENTS: &str = "agent worker annotator rater user source coder assignment:worker raterparticipant participant";
const EVENTS: &str = "event task item question object claim hitid noteid";
const LABELS: [&str; 7] = ["label", "answer", "response", "rating", "opinion", "value", "helpfulnesslevel"];
const LINK_ENDS: &str = "source target src dst dest from to head tail u v i j a b node fromnode tonode agent user worker \
                         id follower followee followed following friend neighbor neighbour truster trustor trustee";

/// Whether a name suits a role.
pub fn suits(name: &str, role: &str) -> bool {
    match role {
        "agent" => is_one_of(name, AGENTS),
        "event" => is_one_of(name, EVENTS),
        "label" => LABELS.contains(&&*plain(name)),
        "group" => is_one_of(name, "group bloc team cluster family"),
        "skill" => is_one_of(name, "skill weight reliability accuracy"),
        _ => false,
    }
}

/// Returns a name with each number in it as `#`. So `rater1` and `Rater_12` have the same pattern.
pub fn pattern(name: &str) -> String {
    let mut letters: Vec<char> = plain(name).chars().map(|c| if c.is_ascii_digit() { '#' } else { c }).collect();
    letters.dedup_by(|a, b| [*a, *b] == ['#'; 2]);
    letters.into_iter().collect()
}

/// Whether a word in a name suggests people (`true`) or the things that they judge (`false`). Such a word is too weak
/// to choose a column by, but it tells the agent from the event. File names (`@file`) and the keys of an object (`{}`)
/// count as people.
pub fn is_about_people(name: &str) -> Option<bool> {
    let has = |words: &str| words.split(' ').any(|word| plain(name).contains(word));
    let people =
        has("worker turk annotator rater judge reviewer labeler labeller evaluator voter user coder createdby @ {}");
    let things =
        has("item task question doc image text sentence pair url clip video stimul example instance post tweet");
    (people != things).then_some(people)
}

/// Whether a name suits a list of neighbours.
pub fn is_neighbours(name: &str) -> bool {
    is_in(&plain(name), "neighbors neighbours friends adjacency adjacent following followers links")
}

/// Whether a name suits a column that numbers an agent's repeated answers on one event, such as `sample_idx`.
pub fn is_sample(name: &str) -> bool {
    let name = plain(name);
    let stem = ["index", "idx", "number", "no"].iter().find_map(|end| name.strip_suffix(end)).unwrap_or(&name);
    is_one_of(stem, "sample run seed trial repeat repetition rep attempt iteration draw generation")
}

/// Whether a row with this name sums up the other rows.
pub fn is_total(name: &str) -> bool {
    let words = "total totals grandtotal sum count mean average avg median all n sd std stdev min max";
    name.len() < 14 && is_in(&plain(name.trim_end_matches(':')), words)
}

pub fn is_truth(name: &str) -> bool {
    ["truth", "gold", "groundtruth", "truelabel", "goldlabel"].contains(&&*plain(name))
}

/// Whether a name suits the id of a survey's respondent.
pub fn is_respondent(name: &str) -> bool {
    suits(name, "agent") || is_one_of(name, "respondent responseid prolificpid prolific email emailaddress username")
}

/// Whether a name suits the id of a table's row, without saying what the row is.
pub fn is_index(name: &str) -> bool {
    name.eq_ignore_ascii_case("id") || is_row_number(name)
}

pub fn is_row_number(name: &str) -> bool {
    ["index", "__index_level_0__", "unnamed: 0"].contains(&&*name.to_lowercase())
}

/// Whether a name suits a column of a grid that holds no agent's labels, such as `text`, `majority` or `confidence`.
pub fn is_side_column(name: &str) -> bool {
    let words = "label text sentence comment comments note notes majority majorityvote consensus final finallabel correct \
                 correctanswer key answerkey expected adjudicated agreement split timestamp";
    // A survey question can contain any word, so only short names are searched for these.
    let lower = name.to_lowercase();
    let parts: Vec<&str> = lower.split(|c: char| !c.is_alphanumeric()).filter(|part| !part.is_empty()).collect();
    let sums = "confidence conf certainty total sum mean avg average median std count votes duration seconds date timestamp comment comments rationale";
    let is_about_labels = parts.len() <= 3 && !name.contains('?') && parts.iter().any(|part| is_in(part, sums));
    let is_count =
        matches!(parts[..], ["n" | "num", rest, ..] if rest.len() > 2 && rest.chars().all(char::is_alphabetic));
    is_truth(name) || is_about_labels || is_count || is_one_of(name, "group") || is_in(&plain(name), words)
}

/// Whether a name has a word for a label that is known or is made from the others, as `label_gold` has.
pub fn is_summary(name: &str) -> bool {
    let words = "gold golden truth true gt actual correct expected reference solution answer target \
                 maj majority consensus final adjudicated aggregate aggregated agg";
    name.to_lowercase().split(|c: char| !c.is_alphabetic()).any(|word| is_in(word, words))
}

/// Whether a name suits a measurement, such as a duration. It is never an id or a label, even if its values repeat.
pub fn is_measure(name: &str) -> bool {
    let words = "time seconds secs sec duration ms elapsed count counts num number total confidence weight trust date at timestamp";
    let name = name.to_lowercase();
    name.ends_with("seconds") || name.split(|c: char| !c.is_alphanumeric()).any(|word| is_in(word, words))
}

/// Whether a name suits an end of a link, such as `source`, `user_a` or `node2`.
pub fn is_link_end(name: &str) -> bool {
    let name = plain(name);
    is_one_of(&name, LINK_ENDS)
        || name.strip_suffix(['1', '2', 'a', 'b']).is_some_and(|stem| stem.len() > 1 && is_one_of(stem, LINK_ENDS))
}

pub fn is_weight(name: &str) -> bool {
    let name = plain(name);
    let endings = "weight sign trust rating sentiment polarity score strength value";
    endings.split(' ').any(|word| name.ends_with(word)) || is_in(&name, "w vote vot")
}

/// Whether a name matches a pattern with at most one `*`, ignoring case.
pub fn matches(name: &str, pattern: &str) -> bool {
    let name = name.to_lowercase();
    let pattern = pattern.to_lowercase();
    match pattern.split_once('*') {
        Some((start, end)) => name.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => name == pattern,
    }
}
