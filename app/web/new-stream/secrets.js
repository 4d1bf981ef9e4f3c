// Tells which of a sample's fields look secret. Top keys and labels are kept as text, and shown
// to anyone who may read, so such a field is never proposed.

const SECRET_NAME = new RegExp([
  "pass(word|wd|phrase|code)|secret|credential|cookie|authori[sz]ation|bearer|signature|token",
  "(api|access|private|signing|license|session) ?key|(credit|debit) ?card|card ?(num|no\\b)|\\bcc (num|no\\b)",
  "\\b(pass|pwd|pw|auth|jwt|otp|pin|[cx]srf|cvv|cvc|pan|iban|ssn|card)\\b",
].join("|"));

/** Such as `input_tokens`, `token_count` or `auth_ms`, whose numbers give nothing away. */
const AMOUNT_NAME = /\b(tokens|count|length|ms|seconds|latency|duration)$/;

const SECRET_VALUE = new RegExp([
  /^(Bearer \S+|Basic [\w+/]{12,}=*)$/,
  /\beyJ[\w-]+\.[\w-]+\./, // a JSON Web Token
  /\b([sr]k[-_]|gh[pousr]_|github_pat_|xox[a-z]-)[\w-]{16}|\bAKIA[A-Z\d]{16}|PRIVATE KEY-----/,
  /:\/\/[^/@\s]*:[^/@\s]+@/, // a password in a URL
  /(pass\w{0,6}|pwd|secret|token|key|sig|signature|auth|session\w{0,3})=[^\s&;]/,
].map(({ source }) => source).join("|"), "i");

/** Card networks' numbers start with 2 to 6, and end in Luhn's check digit. */
function isCardNumber(text) {
  const digits = text.replace(/[ -]/g, "");
  if (!/^[2-6]\d{12,18}$/.test(digits)) return false;
  const terms = [...digits].reverse().map((digit, place) => digit * (1 + (place % 2)));
  return terms.reduce((sum, term) => sum + (term > 9 ? term - 9 : term), 0) % 10 === 0;
}

export function looksSecret({ words, values, isNumeric }) {
  const name = words.join(" ");
  if (isNumeric && AMOUNT_NAME.test(name)) return false;
  return SECRET_NAME.test(name)
    || values.some((value) => SECRET_VALUE.test(value)) || values.every(isCardNumber);
}
