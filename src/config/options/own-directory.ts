export const directoryOptions = {};
