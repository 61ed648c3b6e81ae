import type { Command } from "../src/cli/command.js";
import type { Commands } from "./manual.js";

const words = (list: readonly string[]) => [...new Set(list)].join(" ");

function commandCase(name: string, { usage, flags = {} }: Command): string {
  const actions = usage.flatMap((line) => /^\S+ \[?([a-z][a-z|-]*)/.exec(line)?.[1]?.split("|") ?? []);
  const options = [...Object.keys(flags), ...usage].flatMap((text) => text.match(/(?<![\w-])--?[A-Za-z][\w-]*/g) ?? []);
  return `    ${name}) actions='${words(actions)}' flags='${words(options)}' ;;`;
}

/** Completes commands, their actions and their flags; anything else as a file. */
export function bashCompletion(commands: Commands): string {
  return `_sidbridge() {
  local current=\${COMP_WORDS[COMP_CWORD]} given=() actions= flags= index
  COMPREPLY=()
  for ((index = 1; index < COMP_CWORD; index++)); do
    case \${COMP_WORDS[index]} in
    --config) ((++index < COMP_CWORD)) || return 0 ;;
    -*) ;;
    *) given+=("\${COMP_WORDS[index]}") ;;
    esac
  done
  case \${given[0]-} in
    '' | help) actions='${words([...commands.keys()])}' flags=--version ;;
${[...commands].map(([name, command]) => commandCase(name, command)).join("\n")}
  esac
  if [[ $current == -* ]]; then
    mapfile -t COMPREPLY < <(compgen -W "$flags --config --help" -- "$current")
  elif ((\${#given[@]} <= 1)); then
    mapfile -t COMPREPLY < <(compgen -W "$actions" -- "$current")
  fi
}
complete -o default -F _sidbridge sidbridge
`;
}
