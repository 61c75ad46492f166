// A matrix's name, from its file's. A name has only ASCII letters, so others are spelled in those.

const LONGEST_STEM = 60;
const SPELLINGS = `
  аa бb вv гg ґg дd ђdj еe ёyo єye жzh зz иi іi їyi йy јj кk лl љlj мm нn њnj оo пp рr сs тt ћc уu фf хkh цts
  чch џdz шsh щshch ъ ыy ь эe юyu яya αa βv γg δd εe ζz ηi θth ιi κk λl μm νn ξx οo πp ρr σs ςs τt υy φf χch
  ψps ωo ßss æae œoe øo łl đd ðd þth ıi`;
const LATIN = new Map(SPELLINGS.match(/\S+/g).map((pair) => [pair[0], pair.slice(1)]));

function spelled(letter) {
  const own = LATIN.get(letter.toLowerCase());
  if (own === undefined) return letter;
  return letter === letter.toLowerCase() ? own : own.replace(/^./, (first) => first.toUpperCase());
}

/** Gives a `name` that none of `taken` has, and whether it `isWhole`, with no letter of the file's lost. */
export function freeName(file, taken) {
  const letters = file.name
    .replace(/(\.[a-z]\w{1,6})?(\.(gz|bz2|xz|zst|zip))?$/i, "")
    .normalize("NFC")
    .replace(/./gu, spelled)
    .normalize("NFKD")
    .replace(/\p{M}/gu, "")
    .replace(/./gu, spelled);
  const stem = letters
    .replace(/[^\w.-]+/g, "-")
    .replace(/^[._-]+|[._-]+$/g, "")
    .slice(0, LONGEST_STEM);
  let name = stem;
  for (let n = 2; taken.some((matrix) => matrix.name === name); n++) name = `${stem}-${n}`;
  return { name, isWhole: Boolean(stem) && !/(?![a-z])\p{L}/iu.test(letters) };
}
